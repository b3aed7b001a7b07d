"""k-means for PyTorch with a lower error, sooner: Fritzke's k-means-u*. Start with `fit`."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchkmu import plot as plot
    from torchkmu._entry.fit import fit
    from torchkmu._entry.paper import kmeans, kmeans_pp, kmeans_u, kmeans_u_star
    from torchkmu._entry.result import Progress, Result, Round
    from torchkmu._entry.saving import load
    from torchkmu._front.codebook import init_codebook
    from torchkmu._front.estimator import KMeansU
    from torchkmu._front.quantizers import (
        ProductQuantizer,
        ResidualQuantizer,
        fit_product,
        fit_residual,
    )

__version__ = "0.1.0"

__all__ = [
    "KMeansU",
    "ProductQuantizer",
    "Progress",
    "ResidualQuantizer",
    "Result",
    "Round",
    "fit",
    "fit_product",
    "fit_residual",
    "init_codebook",
    "kmeans",
    "kmeans_pp",
    "kmeans_u",
    "kmeans_u_star",
    "load",
]

# Names load on first use, so that `torchkmu --help` does not wait for torch, nor `fit` for
# scikit-learn.
_HOMES = {
    "_entry.fit": ["fit"],
    "_entry.paper": ["kmeans", "kmeans_pp", "kmeans_u", "kmeans_u_star"],
    "_entry.result": ["Progress", "Result", "Round"],
    "_entry.saving": ["load"],
    "_front.codebook": ["init_codebook"],
    "_front.estimator": ["KMeansU"],
    "_front.quantizers": ["ProductQuantizer", "ResidualQuantizer", "fit_product", "fit_residual"],
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "plot":
            return _import_module("torchkmu.plot")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(_import_module(f"torchkmu.{home}"), name)
        raise AttributeError(f"module 'torchkmu' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "plot", "__version__"]
