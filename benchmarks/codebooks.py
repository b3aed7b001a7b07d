"""The quantization error after one training step, beside vector-quantize-pytorch's kmeans_init.

python -m benchmarks.codebooks [--seeds 3] [--effort balanced]

Both start from the same batch and take one step on it. The error is measured on that batch, and
on as many rows that neither has seen. The run fails if ours is not 3% lower on the batch.
"""

import argparse
import copy
from statistics import mean

import torch
from vector_quantize_pytorch import GroupedResidualVQ, ResidualVQ, VectorQuantize

import torchkmu
from benchmarks import datasets

ROWS = 8192
BAR = 0.97
MODULES = {
    "VectorQuantize": (VectorQuantize, {"codebook_size": 1024}),
    "VectorQuantize, cosine": (VectorQuantize, {"codebook_size": 1024, "use_cosine_sim": True}),
    "ResidualVQ, 4 stages": (ResidualVQ, {"codebook_size": 256, "num_quantizers": 4}),
    "ResidualVQ, 4 stages, shared": (
        ResidualVQ,
        {"codebook_size": 256, "num_quantizers": 4, "shared_codebook": True},
    ),
    "GroupedResidualVQ, 2 x 2": (
        GroupedResidualVQ,
        {"codebook_size": 256, "num_quantizers": 2, "groups": 2},
    ),
}


def two_batches(name: str, unit: bool) -> torch.Tensor:
    """(2, 1, ROWS, d). A cosine codebook reconstructs directions, so it gets unit rows."""
    X = torch.from_numpy(getattr(datasets, name)())
    if unit:
        X = torch.nn.functional.normalize(X[X.any(1)], dim=1)
    rows = torch.randperm(len(X), generator=torch.Generator().manual_seed(0))[: 2 * ROWS]
    return X[rows].view(2, 1, ROWS, -1)


@torch.no_grad()
def errors_after_a_step(module: torch.nn.Module, batches: torch.Tensor) -> torch.Tensor:
    module.train()(batches[0])
    return torch.stack([(module.eval()(x)[0] - x).square().mean() for x in batches])


def error_ratios(theirs: torch.nn.Module, batches: torch.Tensor, effort: str) -> list[float]:
    ours = copy.deepcopy(theirs)
    torchkmu.init_codebook(ours, batches[0], effort=effort)
    return (errors_after_a_step(ours, batches) / errors_after_a_step(theirs, batches)).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--effort", default="balanced", choices=["fast", "balanced", "best"])
    args = parser.parse_args()

    print("| data | module | error / library's, the batch | the same, unseen rows |")
    print("|---|---|---|---|")
    missed = []
    for data in ("patches", "embeddings"):
        for name, (kind, options) in MODULES.items():
            batches, ratios = two_batches(data, unit="use_cosine_sim" in options), []
            for seed in range(args.seeds):
                torch.manual_seed(seed)
                module = kind(dim=batches.shape[-1], kmeans_init=True, **options)
                ratios.append(error_ratios(module, batches, args.effort))
            seen, unseen = map(mean, zip(*ratios, strict=True))
            print(f"| {data} | {name} | {seen:.3f} | {unseen:.3f} |", flush=True)
            if seen > BAR:
                missed.append(f"{data}: {name}")
    if missed:
        raise SystemExit(f"Above {BAR} of the library's error: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
