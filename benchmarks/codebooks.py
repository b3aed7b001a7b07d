"""The quantization error after one training step, beside vector-quantize-pytorch's kmeans_init.

python -m benchmarks.codebooks [--seeds 1] [--effort balanced]

Both start from the same batch and take one step on it. The error is measured on that batch, and
on 8,192 rows that neither has seen. The run fails if ours is not 3% lower on the batch.
"""

import argparse
import copy
import warnings
from functools import partial

import torch
from vector_quantize_pytorch import GroupedResidualVQ, ResidualVQ, VectorQuantize

import torchkmu
from benchmarks import datasets

ROWS = 8192
BAR = 0.97
DATA = ("patches", "embeddings")

plain = partial(VectorQuantize, codebook_size=1024)
residual = partial(ResidualVQ, codebook_size=256, num_quantizers=4)
grouped = partial(GroupedResidualVQ, codebook_size=256, num_quantizers=2, groups=2)
# name: (the module, the rows in its batch)
CASES = {
    "`VectorQuantize`, 1,024 codes": (plain, ROWS),
    "the same, cosine": (partial(plain, use_cosine_sim=True), ROWS),
    "`ResidualVQ`, 4 stages of 256": (residual, ROWS),
    "the same, one shared codebook": (partial(residual, shared_codebook=True), ROWS),
    "`ResidualVQ`, 4 stages of 256, from only 1,024 rows": (residual, 1024),
    "`GroupedResidualVQ`, 2 groups, 2 stages of 256": (grouped, ROWS),
}


def two_batches(X: torch.Tensor, rows: int, unit: bool) -> list[torch.Tensor]:
    """One to start from, and one unseen. A cosine codebook holds directions: it gets unit rows."""
    if unit:
        X = torch.nn.functional.normalize(X[X.any(1)], dim=1)
    order = torch.randperm(len(X), generator=torch.Generator().manual_seed(0))
    return [X[None, order[:rows]], X[None, order[-ROWS:]]]


@torch.no_grad()
def errors_after_a_step(module: torch.nn.Module, batches: list[torch.Tensor]) -> torch.Tensor:
    module.train()(batches[0])
    return torch.stack([(module.eval()(x)[0] - x).square().mean() for x in batches])


def error_ratios(X: torch.Tensor, case: str, seed: int, effort: str) -> torch.Tensor:
    """Ours over the library's, on each of the two batches."""
    torch.manual_seed(seed)
    build, rows = CASES[case]
    batches = two_batches(X, rows, unit="use_cosine_sim" in build.keywords)
    theirs = build(dim=X.shape[1], kmeans_init=True)
    ours = copy.deepcopy(theirs)
    torchkmu.init_codebook(ours, batches[0], effort=effort)
    return errors_after_a_step(ours, batches) / errors_after_a_step(theirs, batches)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--effort", default="balanced", choices=["fast", "balanced", "best"])
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "X has .* rows")  # one case is short of rows on purpose

    data = {name: torch.from_numpy(getattr(datasets, name)()) for name in DATA}
    print("| module |", *(f"{name}: batch | unseen |" for name in data))
    print("|---" * (1 + 2 * len(data)) + "|")
    missed = []
    for case in CASES:
        cells = []
        for name, X in data.items():
            runs = [error_ratios(X, case, seed, args.effort) for seed in range(args.seeds)]
            seen, unseen = torch.stack(runs).mean(0).tolist()
            cells.append(f"{seen:.2f} | {unseen:.2f} |")
            if not seen <= BAR:
                missed.append(f"{name}: {case}")
        print(f"| {case} |", *cells, flush=True)
    if missed:
        raise SystemExit(f"Above {BAR} of the library's error: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
