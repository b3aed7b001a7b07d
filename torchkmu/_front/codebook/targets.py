"""The modules that `init_codebook` can fill: what their codebooks see, and where the codes go."""

import hashlib
import sys
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from torchkmu._front.codebook.averages import install_codes

SUPPORTED = (
    "an nn.Embedding, an nn.Parameter, or vector-quantize-pytorch's VectorQuantize, ResidualVQ or "
    "GroupedResidualVQ"
)


class Target(ABC):
    """One or more codebooks side by side (heads or groups), in one or more residual stages."""

    weight: Tensor  # the first codebook, for its device and dtype
    dim: int  # the features of an input row
    sizes: list[int]  # the codes of each stage
    metric: str
    axis = -1  # where a batch has its features
    shared = False  # whether all stages use one codebook
    projections: tuple[nn.Module, ...] = ()

    @abstractmethod
    def split(self, rows: Tensor) -> Tensor:
        """What the first stage sees of (n, dim) input rows: (codebooks, rows, d)."""

    @abstractmethod
    def install(self, stage: int, centers: Tensor, hits: Tensor) -> None:
        """Write (codebooks, k, d) centers, which get (codebooks, k) rows of an average batch."""

    def fingerprint(self) -> str:
        """Equal for two targets if the same codes suit both."""
        layout = (self.weight.shape, self.weight.dtype, self.sizes, self.metric, self.shared)
        digest = hashlib.sha256(repr((layout, self.dim, len(self.projections))).encode())
        for projection in self.projections:
            for weight in projection.parameters():
                digest.update(weight.detach().cpu().float().numpy().tobytes())
        return digest.hexdigest()


class Table(Target):
    """A bare (k, d) parameter. The padding row of an embedding is no code, and stays as it is."""

    def __init__(self, weight: Tensor, metric: str | None, padding: int | None = None) -> None:
        _check_weight(weight)
        if weight.ndim != 2:
            raise ValueError(
                f"A codebook parameter must have shape (codes, features), not "
                f"{tuple(weight.shape)}. For other layouts, copy in the centers from torchkmu.fit."
            )
        self.weight, self.dim, self.metric = weight, weight.shape[1], metric or "euclidean"
        self.codes = [row for row in range(len(weight)) if row != padding]
        self.sizes = [len(self.codes)]

    def split(self, rows: Tensor) -> Tensor:
        return rows[None]

    def install(self, stage: int, centers: Tensor, hits: Tensor) -> None:
        self.weight[self.codes] = centers[0].to(self.weight)


class Quantizer(Target):
    """A module of vector-quantize-pytorch, as groups that each project and then run a chain."""

    def __init__(self, groups: list[Any], metric: str | None) -> None:
        self.chains = [list(getattr(group, "layers", [group])) for group in groups]
        self.first = first = self.chains[0][0]
        for group, chain in zip(groups, self.chains, strict=True):
            _check_options(group, chain, grouped=len(groups) > 1)
        self.weight = first._codebook.embed
        self.projections = tuple(group.project_in for group in groups)
        self.dim = len(groups) * _input_features(groups[0].project_in, first.dim)
        self.sizes = [layer.codebook_size for layer in self.chains[0]]
        self.axis = 1 if _channels_first(first) else -1
        self.shared = len(self.sizes) > 1 and self.chains[0][1]._codebook is first._codebook
        self.metric = "cosine" if first.use_cosine_sim else "euclidean"
        if metric not in (None, self.metric):
            raise ValueError(
                f"metric={metric!r}, but the module searches by the {self.metric} metric. "
                "Leave metric out: the module's use_cosine_sim decides."
            )

    def split(self, rows: Tensor) -> Tensor:
        parts = zip(self.projections, rows.chunk(len(self.projections), dim=1), strict=True)
        seen = torch.cat([_project(projection, part) for projection, part in parts], dim=1)
        heads = seen.unflatten(1, (-1, self.weight.shape[-1])).transpose(0, 1)
        pooled = self.first.heads > 1 and not self.first.separate_codebook_per_head
        return heads.flatten(0, 1)[None] if pooled else heads

    def install(self, stage: int, centers: Tensor, hits: Tensor) -> None:
        groups = len(self.chains)
        parts = zip(self.chains, centers.chunk(groups), hits.chunk(groups), strict=True)
        for chain, own_centers, own_hits in parts:
            install_codes(chain[stage]._codebook, own_centers, own_hits)


def target_of(module: Any, metric: str | None) -> Target:
    """Describe `module`, or refuse it by name."""
    module = _unwrapped(module)
    if isinstance(module, nn.Parameter):
        return Table(module, metric)
    if isinstance(module, nn.Embedding):
        _check_embedding(module)
        return Table(module.weight, metric, module.padding_idx)
    if _is_quantizer(module):
        return Quantizer(list(getattr(module, "rvqs", [module])), metric)
    raise TypeError(
        f"init_codebook does not support {type(module).__name__}. It takes {SUPPORTED}. "
        + _advice(module)
    )


def _unwrapped(module: Any) -> Any:
    if isinstance(module, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return _unwrapped(module.module)
    if hasattr(module, "_orig_mod"):  # torch.compile
        return _unwrapped(module._orig_mod)
    return module


def _is_quantizer(module: Any) -> bool:
    library = sys.modules.get("vector_quantize_pytorch")  # whoever has one has imported this
    return library is not None and isinstance(
        module, library.VectorQuantize | library.ResidualVQ | library.GroupedResidualVQ
    )


def _advice(module: Any) -> str:
    for name, part in module.named_modules() if isinstance(module, nn.Module) else ():
        if _is_quantizer(part):
            return f"Pass its part {name!r}, with that part's input."
    return "Pass the codebook itself, or copy in the centers from torchkmu.fit."


def _channels_first(layer: Any) -> bool:
    feature_map = layer.accept_image_fmap or getattr(layer, "accept_3d_fmap", False)
    return feature_map or not layer.channel_last


def _input_features(projection: nn.Module, unprojected: int) -> int:
    linears = (part for part in projection.modules() if isinstance(part, nn.Linear))
    return next((linear.in_features for linear in linears), unprojected)


def _project(projection: nn.Module, rows: Tensor) -> Tensor:
    """Under the caller's autocast, if any, as in training."""
    weight = next(projection.parameters(), rows)
    return projection(rows.to(weight.dtype))


def _check_weight(weight: Tensor) -> None:
    if weight.is_meta or type(weight) not in (Tensor, nn.Parameter):
        kind = "on the meta device" if weight.is_meta else f"a {type(weight).__name__}"
        raise ValueError(
            f"init_codebook does not support a codebook that is {kind}. "
            "Call it while the module has its whole weights, before sharding them."
        )
    if not weight.is_floating_point():
        raise TypeError(f"A codebook must be of a floating-point type, not {weight.dtype}.")


def _check_embedding(embedding: nn.Embedding) -> None:
    _refuse(
        {
            "max_norm": embedding.max_norm is not None,
            "a parametrized weight": not isinstance(embedding.weight, nn.Parameter),
        },
        "the codes in use are not the stored ones",
    )


def _check_options(group: Any, chain: list[Any], grouped: bool) -> None:
    for layer in chain:
        _check_weight(layer._codebook.embed)
        _refuse(
            {
                "affine_param": layer._codebook.affine_param,
                "vq_bridge": getattr(layer._codebook, "vq_bridge", None) is not None,
                "implicit_neural_codebook": getattr(group, "implicit_neural_codebook", False),
            },
            "the codes in use are not the stored ones",
        )
    first = chain[0]
    if group is not first and _channels_first(first):
        _refuse(
            {
                "codebook_dim with channels first": group.has_projections,
                "groups with channels first": grouped and not first.accept_image_fmap,
            },
            "a residual quantizer then projects or splits the last axis, not the channels",
        )


def _refuse(options: dict[str, bool], reason: str) -> None:
    for name, is_set in options.items():
        if is_set:
            raise ValueError(
                f"init_codebook does not support {name}: {reason}. Build the module without it."
            )
