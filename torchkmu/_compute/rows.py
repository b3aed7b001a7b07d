"""The rows of a fit, read a tile at a time. The caller's data is never written to."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchkmu._compute.hardware import Hardware
from torchkmu._compute.indexing import scattered, take
from torchkmu._compute.team import Team
from torchkmu._compute.upload import Upload
from torchkmu._compute.weights import Weights

# Enough rows to tell where the data lies and how well a back end copes with it.
GLANCE_ROWS = 256
# Of long rows, no more than these bytes are read at once for that, but at least so many rows.
GLANCE_BYTES, FEWEST_GLANCED = 16 << 20, 16
# A median of about this many of those is near enough to tell the wild ones from the rest.
MEDIAN_ROWS = 32
# The working memory that a search takes for each row, in float32.
SEARCH_BYTES = 160
# Fewer rows than this are copied sooner than they are found to follow each other.
MIN_RUN = 2048
# A long row that was made unit can still measure this many last places off.
UNIT_ROUNDING = 8
# All the problems, where some could be chosen.
EVERY = slice(None)


@dataclass(frozen=True, eq=False)
class Rows:
    """This process's rows of B problems, n each. Row i of problem b has the index b * n + i.

    Attributes:
        data: (B * n, d) unless `members` is given. Any real dtype, on any device or in a file.
        problems: B.
        total: n, summed over the ranks.
        weighting: None if all weights are one.
        dtype: The float type that rows are read in.
        gain: A power of two that rows are multiplied by, to keep their squares in range.
        spherical: Rows are read at unit length, for the cosine metric.
        room: The bytes that tiles and caches may take.
        members: (B * n,). If given, these rows of `data` are the only ones.
        born_unit: The rows of `data` are known to have unit length already.
        unit_dtype: If given, rows are made unit in this type, as they were before being widened.
        moderate: It is known that float32 could hold the squares of these rows.
        whole: If given, these rows stand for those, and share their origin.
    """

    data: Tensor
    problems: int
    total: int
    weighting: Weights | None
    dtype: torch.dtype
    gain: float
    spherical: bool
    room: int
    hardware: Hardware
    team: Team
    members: Tensor | None = None
    born_unit: bool = False
    unit_dtype: torch.dtype | None = None
    moderate: bool = False
    whole: "Rows | None" = None

    def __len__(self) -> int:
        return len(self.data if self.members is None else self.members)

    @cached_property
    def n(self) -> int:
        return len(self) // self.problems

    @cached_property
    def d(self) -> int:
        return self.data.shape[1]

    @property
    def device(self) -> torch.device:
        return self.hardware.device

    @property
    def weighted(self) -> bool:
        return self.weighting is not None

    @property
    def rescaled(self) -> bool:
        """Whether reading changes each row's length by a factor of its own."""
        return self.spherical and not self.born_unit

    @property
    def on_cpu(self) -> bool:
        """Whether the rows both lie there and are searched there."""
        return self.data.is_cpu and not self.hardware.gpu

    @property
    def is_packed(self) -> bool:
        """Whether `data` has no gaps, and has the type that rows are read in."""
        return self.data.dtype == self.dtype and self.data.is_contiguous()

    @property
    def root(self) -> "Rows":
        """The `whole` rows, or these if there are none."""
        return self if self.whole is None else self.whole

    @cached_property
    def tile_bytes(self) -> int:
        return self.hardware.tile_bytes(self.room)

    @property
    def block_size(self) -> int:
        """There is room to search so many rows of each problem at once."""
        return max(1, self.room // (2 * SEARCH_BYTES * self.problems))

    @cached_property
    def index(self) -> Tensor:
        """The index of all rows, if there is room to search them. Shape (B * n,)."""
        return torch.arange(len(self), device=self.device)

    @cached_property
    def weights(self) -> Tensor:
        """Those of all rows, if there is room to search them. Shape (B * n,)."""
        if self.weighting is None:
            return torch.ones((), dtype=self.dtype, device=self.device).expand(len(self))
        return self.weighting.read().to(self.dtype).to(self.device)

    @cached_property
    def counted(self) -> Tensor:
        """How many rows of each problem have a weight above zero. Shape (B,)."""
        none = torch.zeros(self.problems, dtype=torch.int64, device=self.device)
        return sum(((self.weights_of(block) > 0).sum(1) for block in self.blocks()), none)

    def weights_of(self, index: Tensor) -> Tensor:
        """A copy of some rows' weights, on the device."""
        if self.weighting is None:
            return torch.ones_like(index, dtype=self.dtype)
        if "weights" in vars(self):  # a search holds them there already
            return take(self.weights, index)
        return self.weighting.read(index).to(self.dtype).to(self.device)

    def span(self, start: int, stop: int, step: int = 1) -> Tensor:
        """The index of that range of rows in every problem. Shape (B, m)."""
        within = torch.arange(start, max(start, min(stop, self.n)), step, device=self.device)
        return within + self.firsts(self.n)

    def firsts(self, count: int) -> Tensor:
        """Where each problem begins in a flat array with `count` entries for each. Shape (B, 1)."""
        return count * torch.arange(self.problems, device=self.device)[:, None]

    def glance(self, count: int = GLANCE_ROWS) -> Tensor:
        """The index of about so many rows, evenly spread. Shape (B, m)."""
        return scattered(self.n, count, self.device) + self.firsts(self.n)

    def glances(self) -> Iterator[tuple[slice, Tensor]]:
        """Pairs of `some` problems and a glance at their rows. In a batch, that can be all rows."""
        fitting = min(GLANCE_BYTES, self.room // 4) // (self.d * self.dtype.itemsize)
        index = self.glance(min(GLANCE_ROWS, max(fitting, FEWEST_GLANCED)))
        for some in self.parts(self.firsts(1)[:, 0], max(index.shape[1], 1) * self.d):
            yield some, self.read(index[some])

    def subset(self, index: Tensor, weights: Tensor) -> "Rows":
        """Some rows, by an index of shape (B, m), with new weights."""
        weighting = Weights(weights.reshape(index.shape))
        total, index = self.team.counts(index.shape[1])[0], index.flatten()
        members = index if self.members is None else self.members[index]
        return replace(self, total=total, members=members, weighting=weighting)

    def of_problems(self, problems: slice) -> "Rows":
        """Some whole problems, from rows that are no subset."""
        part = slice(problems.start * self.n, problems.stop * self.n)
        count = problems.stop - problems.start
        weighting = self.weighting and self.weighting.of_problems(problems)
        return replace(self, data=self.data[part], problems=count, weighting=weighting)

    def repeated(self, count: int) -> "Rows":
        """A batch of so many problems, which each have the rows of this one."""
        data = self.read(self.index).repeat(count, 1)
        weighting = self.weighting and Weights(self.weights.repeat(count, 1))
        batch = replace(self, data=data, problems=count, weighting=weighting)
        return replace(batch, gain=1.0, members=None, whole=None)

    def holding(self, points: Tensor, weights: Tensor | None = None) -> "Rows":
        """Points (B * m, d) that every rank has, and any weights, as rows about the same origin."""
        weighting = None if weights is None else Weights(weights.view(self.problems, -1))
        held = replace(self, data=points, weighting=weighting, total=len(points) // self.problems)
        return replace(held, gain=1.0, spherical=False, team=Team(), members=None, whole=self.root)

    def index_in(self, whole: "Rows") -> Tensor:
        """That of these rows among some that they are a subset of. Shape (B, n)."""
        index = self.index if self.members is None else self.members
        if whole.members is not None:
            index = torch.searchsorted(whole.members, index)
        return index.view(self.problems, self.n)

    def blocks(self) -> Iterator[Tensor]:
        """The index of all rows, (B, m) at a time."""
        size = self.block_size
        return (self.span(start, start + size) for start in range(0, self.n, size))

    def locate(self, index: Tensor) -> Tensor:
        """Where some rows are in `data`."""
        if self.members is not None:
            index = self.members.index_select(0, index.flatten()).view(index.shape)
        return index.to(self.data.device)

    def read(self, index: Tensor) -> Tensor:
        """A copy of some rows, on the device. Shape (*index.shape, d)."""
        return self._read(self.locate(index))

    def tiles(self, index: Tensor, width: int = 0) -> Iterator[tuple[slice, Tensor]]:
        """Pairs of `part` and `read(index[..., part])`, with room for `width` floats a row.

        Write what comes of each tile into one array. Small results that are kept in a list pin the
        freed tiles between them in the C heap, which then grows to the size of the data.
        """
        located = self.locate(index)
        for part in self.parts(index, max(width, self.d)):
            yield part, self._read(located[..., part])

    def views(self, index: Tensor, width: int = 0) -> Iterator[tuple[slice, Tensor]]:
        """Like `tiles`, but not to be written to: a run of rows is not copied if it need not be."""
        run = self._run(index)
        if run is None:
            return self.tiles(index, width)
        return ((part, run[..., part, :]) for part in self.parts(index, max(width, self.d)))

    def parts(self, index: Tensor, width: int) -> list[slice]:
        """Cuts of the index's last axis that make tiles of `width` floats a row."""
        row_bytes = width * self.dtype.itemsize * index.shape[:-1].numel()
        size = max(1, self.tile_bytes // row_bytes)
        size = 1 << (size.bit_length() - 1)
        return [slice(start, start + size) for start in range(0, index.shape[-1], size)]

    def distances(self, index: Tensor, centers: Tensor, labels: Tensor) -> Tensor:
        """Squared distances of rows to `centers[labels]`, by direct differences. Shape (m,)."""
        out = torch.empty(len(index), dtype=self.dtype, device=self.device)
        for part, x in self.views(index):
            out[part] = square_norm(centers.index_select(0, labels[part]).sub_(x))
        return out

    def centered(
        self, points: Tensor, dtype: torch.dtype, problems: slice = EVERY, out: Tensor | None = None
    ) -> Tensor:
        """Points (b, m, d) about the origin, and only then rounded."""
        wide = torch.promote_types(points.dtype, dtype)
        return torch.sub(points.to(wide), self.origin[problems], out=out).to(dtype)

    def lengths(self, index: Tensor) -> Tensor:
        """Distances of rows (B, m) from the origin."""
        out = index.new_empty(index.shape, dtype=self.dtype)
        for part, x in self.views(index, 2 * self.d):
            out[:, part] = torch.linalg.vector_norm(x - self.origin, dim=2)
        return out

    @cached_property
    def origin(self) -> Tensor:
        """The middle of each problem's rows, which a few wild ones cannot move. Shape (B, 1, d)."""
        if self.whole is not None:
            return self.whole.origin
        origin = torch.zeros(self.problems, 1, self.d, dtype=self.dtype, device=self.device)
        for some, x in self.glances() if self.n else ():
            origin[some] = _middle(x)
        return origin

    @cached_property
    def _upload(self) -> Upload:
        return Upload(self.data, self.device)

    def _run(self, index: Tensor) -> Tensor | None:
        """The rows as they lie in a CPU's memory, if they follow each other and are read so."""
        as_read = self.is_packed and self.gain == 1 and not self.rescaled
        if not (as_read and self.on_cpu and self.members is None and index.numel() >= MIN_RUN):
            return None
        flat = index.flatten()
        first, last = int(flat[0]), int(flat[-1])
        if last - first + 1 != len(flat) or not (flat.diff() == 1).all():
            return None
        return self.data[first : last + 1].view(*index.shape, self.d)

    def _read(self, located: Tensor) -> Tensor:
        if self.data.device.type == "cpu" and self.device.type == "cuda":
            x = self._upload(located.flatten())
        elif self.data.stride(1) == 1:
            x = self.data.index_select(0, located.flatten())
        else:  # as in a data frame, where `index_select` would copy the rows one by one
            x = self.data[located.flatten()].contiguous()
        x = x.to(self.dtype).to(self.device).view(*located.shape, self.d)
        if self.rescaled:
            return unit_length(x.to(self.unit_dtype or self.dtype)).to(self.dtype)
        return x if self.gain == 1 else x.mul_(self.gain)


def square_norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=-1).square_()


def unit_length(x: Tensor) -> Tensor:
    """Scale rows to length one, in place. A zero row is turned along the first axis."""
    peak = x.abs().amax(-1, keepdim=True)  # dividing by it first keeps the squares in range
    zero = peak == 0
    x.div_(peak + zero)[..., :1].add_(zero)
    return x.div_(torch.linalg.vector_norm(x, dim=-1, keepdim=True))


def turned_to_unit(centers: Tensor) -> Tensor:
    """Centers at length one. Those that are so already keep their bits."""
    return centers.where(is_unit(centers), unit_length(centers.clone()))


def is_unit(x: Tensor) -> Tensor:
    """Which rows have length one, but for rounding. Shape (..., 1)."""
    off = torch.linalg.vector_norm(x, dim=-1, keepdim=True).sub_(1).abs_()
    return off <= UNIT_ROUNDING * torch.finfo(x.dtype).eps


def _middle(x: Tensor) -> Tensor:
    """The mean of the rows (B, m, d) that are not far from their median. Overwrites them."""
    few = x[:, :: x.shape[1] // MEDIAN_ROWS | 1]
    median = few.sort(1).values[:, few.shape[1] // 2, None]
    spread = square_norm(x.sub_(median))
    tame = spread <= 16 * spread.sort(1).values[:, x.shape[1] // 2, None]
    return median + (x * tame[..., None]).sum(1, keepdim=True) / tame.sum(1)[:, None, None]
