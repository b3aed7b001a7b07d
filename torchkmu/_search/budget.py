"""How much more searching one stage of a fit may do, by its effort and by the clock."""

from collections.abc import Callable
from dataclasses import dataclass

from torchkmu._search.clock import Clock


@dataclass
class Budget:
    """The work for one stage of a fit. `report` hears what share of it is done.

    Rounds can earn more than the `work`, but never the time that is `kept` for later stages.
    """

    work: float
    clock: Clock
    report: Callable[[float], None]
    done: float = 0.0
    kept: float = 0.0

    @property
    def left(self) -> float:
        return min(self.work - self.done, self.clock.left)

    @property
    def share_done(self) -> float:
        return self.done / (self.done + max(self.left, 1))

    def spent(self, reserve: float = 0.0) -> bool:
        """Whether no more than a share `reserve` of the whole is left."""
        if spent := self.left * (1 - reserve) <= self.done * reserve:
            self.note_haste()
        return spent

    def stop_reason(self, reserve: float) -> str:
        """What has run out, if anything has."""
        if not self.spent(reserve):
            return ""
        return "max_time" if self.clock.left < max(self.work - self.done, 0) else "effort"

    def note_haste(self) -> None:
        """What is `left` has decided something. If the clock has set it, the plan has changed."""
        self.clock.affords(self.work - self.done)

    def charge(self, work: float) -> None:
        self.done += work
        self.clock.charge(work)
        self.report(self.share_done)
