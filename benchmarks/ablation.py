"""What each of `fit`'s additions to the paper buys: `python -m benchmarks.ablation`."""

import argparse
import math
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from statistics import mean, median
from typing import Any
from unittest.mock import patch

import torchkmu
from benchmarks.measure import Measured, measured, table
from benchmarks.workloads import WORKLOADS
from torchkmu._entry import request

# Within its context, fits do without something.
Switch = Callable[[], AbstractContextManager[Any]]
Options = dict[str, Any]


def setting(**change: Any) -> Switch:
    def switch() -> AbstractContextManager[Any]:
        usual = request._settings
        return patch.object(request, "_settings", lambda r: replace(usual(r), **change))

    return switch


def constant(name: str, value: float) -> Switch:
    return partial(patch, f"torchkmu.{name}", value)


def only_int8() -> AbstractContextManager[Any]:
    return patch.multiple("torchkmu._compute.int8", MAX_BLUR=math.inf, WILD=math.inf)


GENERAL: dict[str, Switch] = {
    "any jumps": setting(retries=None),
    "bulk jumps": setting(bulk=0.0),
    "merging costs": setting(merging=False),
    "principal splits": setting(principal=False),
    "Hartigan's rule": setting(hartigan=False),
    "cooling": setting(heat=0.0),
    "momentum": setting(momentum=0.0),
    "merging copies": setting(distinct=False),
    "a growing sample": setting(warm=False),
    "a sketch": setting(sketch=False),
    "lazy steps": setting(lazy=False),
    "shortlists": setting(shortlists=False),
    "neighborhoods": setting(neighborhoods=False),
    "low precision": constant("_compute.backends.NARROW_MIN_D", math.inf),
    "bags": constant("_compute.bags.MIN_D", math.inf),
}
DEFAULT: Options = {}
FAST, BEST, COSINE = {"effort": "fast"}, {"effort": "best"}, {"metric": "cosine"}
# These act only on one kind of data: a workload of that kind, options of `fit`, and the switch.
SPECIAL: dict[str, tuple[str, Options, Switch]] = {
    "turns": ("small-batch", DEFAULT, constant("_search.hartigan.TURNS_BELOW_SIZE", 0)),
    "even discounts": ("noise", COSINE, constant("_search.hartigan.EVENED_BELOW_SIZE", 0)),
    "skewed weights": ("repeats", DEFAULT, constant("_search.skew.SKEW", math.inf)),
    "crowds": ("loud-rows", DEFAULT, constant("_search.crowd.LARGE", math.inf)),
    "calming": ("noise", DEFAULT, constant("_search.stampede.STAMPEDE", math.inf)),
    "regions": ("propulsion", BEST, setting(regions=False)),
    "leaps": ("propulsion", FAST, constant("_search.pace.LEAP", math.inf)),
    "leaps of under 12%": ("unequal-groups", DEFAULT, setting(stride=math.inf)),
    "far splits": ("rare-clusters", DEFAULT, setting(far=False)),
    "merges": ("many-groups", DEFAULT, constant("_search.neighbors.MANY_COLUMNS", math.inf)),
    "giants": ("words", DEFAULT, setting(giants=False)),
    "shifts": ("few-groups", DEFAULT, setting(shifts=False)),
    "means of groups": ("small-groups", DEFAULT, setting(groups=False)),
    "rivals": ("few-groups", BEST, setting(rivals=0)),
    "shrunken seeds": ("tokens", FAST, setting(shrink=False)),
    "flow": ("one-gaussian", FAST, setting(flow_steps=0)),
    "gliding": ("manifold", FAST, setting(gliding=False)),
    "a second sample": ("tailed-groups", DEFAULT, constant("_search.solve.MAX_RETAKES", 0)),
    "portions": ("many-rows", DEFAULT, constant("_search.portions.FEWEST", math.inf)),
    "districts": ("points", FAST, constant("_compute.districts.MAX_D", 0)),
    "floats for outliers": ("hidden-states", DEFAULT, only_int8),
}
# The means of groups would stand in for these, so they are off on both sides.
UNGROUPED = ("leaps of under 12%", "merges", "shifts")


def effects(workload: str, options: Options, switches: Collection[Switch], seeds: int) -> list[str]:
    """Of each switch on the mean SSE and the median time. They take turns, seed by seed."""
    fit = partial(torchkmu.fit, WORKLOADS[workload].rows(), WORKLOADS[workload].k, **options)
    fit()

    def trial(switch: Switch, seed: int) -> Measured:
        with switch():
            return measured(lambda: float(fit(seed=seed).sse))

    turns = [[trial(switch, seed) for switch in (nullcontext, *switches)] for seed in range(seeds)]
    (sse, seconds), *others = (
        (mean(r.value for r in runs), median(r.seconds for r in runs))
        for runs in zip(*turns, strict=True)
    )
    return [f"{error / sse - 1:+.2%}, {took / seconds:.1f}x" for error, took in others]


def special_lines(seeds: int) -> Iterator[list[str]]:
    for name, (workload, options, switch) in SPECIAL.items():
        with setting(groups=False)() if name in UNGROUPED else nullcontext():
            found = effects(workload, options, [switch], seeds)
        yield [name, workload, " ".join(options.values()), *found]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    usual = ["propulsion", "patches", "batch", "images"]
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=usual)
    parser.add_argument("--seeds", type=int, default=1)
    args = parser.parse_args()
    columns = [effects(name, DEFAULT, GENERAL.values(), args.seeds) for name in args.workloads]
    table(["SSE and time without", *args.workloads], zip(GENERAL, *columns, strict=True))
    table(["without", "workload", "options", "SSE and time"], special_lines(args.seeds))


if __name__ == "__main__":
    main()
