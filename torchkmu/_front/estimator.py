"""`KMeansU`: `fit` as a scikit-learn estimator."""

import warnings
from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
import torch
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.metrics.pairwise import euclidean_distances
from sklearn.utils import Tags, check_array, check_random_state, check_scalar, gen_batches
from sklearn.utils.validation import check_is_fitted, validate_data

from torchkmu._entry.fit import fit
from torchkmu._entry.predict import predict
from torchkmu._entry.result import Result

# Sparse rows are fitted as a dense copy. A larger one than this is the caller's decision.
MAX_DENSE_BYTES = 4 * 2**30
# After the fit, rows are made dense or float64 in chunks of this many values: 32 MB at most.
CHUNK_VALUES = 2**22


class KMeansU(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """k-means-u* with the arguments, attributes and methods of scikit-learn's `KMeans`.

    Args:
        n_clusters: The number of centers.
        init: "k-means++", "random", an array of centers, or `init(X, n_clusters, random_state)`.
        n_init: How many fits to take the best of. "auto" is one, since jumps replace restarts.
        max_iter: The most rounds of jumps in a fit.
        tol: Accepted, and without effect: `effort` decides when to stop.
        verbose: If true, show a progress bar.
        random_state: None, an int or a `numpy.random.RandomState`.
        copy_x: Accepted, and without effect: X is never written to.
        algorithm: Accepted, and without effect.
        effort: "fast", "balanced" or "best".
        device: Where to fit, such as "cuda". Results are NumPy arrays, and `predict` needs no GPU.

    Attributes:
        cluster_centers_: (n_clusters, n_features).
        labels_: (n_samples,) int32. Each row's nearest center.
        inertia_: The weighted SSE.
        n_iter_: The rounds of the best fit, and at least 1.
    """

    # Pickles name this module, so they outlive any move of this file. For the same reason the
    # attributes hold only arrays and numbers.
    __module__ = "torchkmu"

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: Any = "k-means++",
        n_init: int | str = "auto",
        max_iter: int = 300,
        tol: float = 1e-4,
        verbose: int = 0,
        random_state: int | np.random.RandomState | None = None,
        copy_x: bool = True,
        algorithm: str = "lloyd",
        effort: str = "balanced",
        device: str | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.random_state = random_state
        self.copy_x = copy_x
        self.algorithm = algorithm
        self.effort = effort
        self.device = device

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "KMeansU":
        """Cluster the rows of X. `y` is ignored."""
        check_scalar(self.n_clusters, "n_clusters", Integral, min_val=1)
        check_scalar(self.max_iter, "max_iter", Integral, min_val=1)
        runs = range(self._runs())
        X = _dense_for_fit(self._validate(X, reset=True))
        if len(X) < self.n_clusters:
            raise ValueError(
                f"n_samples={len(X)} should be >= n_clusters={self.n_clusters}. "
                "Gather more rows, or lower n_clusters."
            )
        weights = _weights(sample_weight, len(X))
        random_state = check_random_state(self.random_state)

        best = min((self._fit_once(X, weights, random_state) for _ in runs), key=lambda r: r.sse)
        self.cluster_centers_ = best.centers.numpy()
        self.labels_ = best.labels.numpy().astype(np.int32)
        self.inertia_ = float(best.sse)
        self.n_iter_ = max(len(best.history), 1)
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Cluster the rows of X, and return their labels."""
        return self.fit(X, sample_weight=sample_weight).labels_

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Cluster the rows of X, and return their distances to the centers."""
        return self.fit(X, sample_weight=sample_weight).transform(X)

    def predict(self, X: Any) -> np.ndarray:
        """The nearest center of each row."""
        return np.concatenate([self._labels(rows) for rows in _chunks(self._validate(X))])

    def transform(self, X: Any) -> np.ndarray:
        """The distance from each row to each center. Shape (n_samples, n_clusters)."""
        X = self._validate(X)
        if not isinstance(X, np.ndarray):
            return euclidean_distances(X, self.cluster_centers_)
        origin = self.cluster_centers_.mean(0)  # far from it, the expanded square would cancel
        return euclidean_distances(X - origin, self.cluster_centers_ - origin)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the weighted SSE of X."""
        errors = np.concatenate([self._errors(rows) for rows in _chunks(self._validate(X))])
        weights = _weights(sample_weight, len(errors))
        return -float(errors.sum() if weights is None else errors @ weights)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "cluster_centers_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return len(self.cluster_centers_)

    def _runs(self) -> int:
        if self.n_init == "auto":
            return 1
        runs = check_scalar(self.n_init, "n_init", Integral, min_val=1)
        if runs > 1 and not (isinstance(self.init, str) or callable(self.init)):
            message = f"init gives the centers, so there is one fit instead of n_init={runs}."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
            return 1
        return runs

    def _fit_once(self, X: np.ndarray, weights: Any, random_state: np.random.RandomState) -> Result:
        init = self.init
        if callable(init):
            init = init(X, self.n_clusters, random_state=random_state)
        if not isinstance(init, str):
            init = check_array(_on_host(init), accept_sparse=True, dtype=X.dtype, input_name="init")
        return fit(
            X,
            int(self.n_clusters),
            effort=self.effort,
            weights=weights,
            init=_dense(init),
            seed=int(random_state.randint(2**31 - 1)),
            device=self.device,
            progress=bool(self.verbose),
            callback=lambda progress: progress.round >= self.max_iter,
        ).to("cpu")

    def _validate(self, X: Any, reset: bool = False) -> Any:
        if not reset:
            check_is_fitted(self)
        floats = [np.float64, np.float32]
        return validate_data(self, _on_host(X), reset=reset, accept_sparse="csr", dtype=floats)

    def _labels(self, rows: np.ndarray) -> np.ndarray:
        centers = torch.from_numpy(np.array(self.cluster_centers_))
        return predict(rows, centers, "euclidean", None, None).numpy().astype(np.int32)

    def _errors(self, rows: np.ndarray) -> np.ndarray:
        offsets = np.subtract(rows, self.cluster_centers_[self._labels(rows)], dtype=np.float64)
        return np.einsum("nd,nd->n", offsets, offsets)


def _on_host(values: Any) -> Any:
    """NumPy cannot read a tensor that has a graph, is on a GPU, or is bfloat16."""
    if not isinstance(values, torch.Tensor):
        return values
    half = values.dtype in (torch.float16, torch.bfloat16)
    return (values.float() if half else values).numpy(force=True)


def _weights(sample_weight: Any, n: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(n, sample_weight)
    weights = check_array(
        _on_host(sample_weight), ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (n,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X needs shape {(n,)}.")
    return weights


def _dense(X: Any) -> Any:
    return X.toarray() if hasattr(X, "toarray") else X


def _dense_for_fit(X: Any) -> np.ndarray:
    size = X.shape[0] * X.shape[1] * X.dtype.itemsize
    if not isinstance(X, np.ndarray) and size > MAX_DENSE_BYTES:
        raise ValueError(
            f"KMeansU fits sparse input as a dense copy, and that of shape {X.shape} would take "
            f"{size / 2**30:.1f} GiB, above the limit of {MAX_DENSE_BYTES // 2**30}. Reduce the "
            "columns with TruncatedSVD, or pass X.toarray() if there is room for it."
        )
    return _dense(X)


def _chunks(X: Any) -> Iterator[np.ndarray]:
    n, d = X.shape
    return (_dense(X[rows]) for rows in gen_batches(n, max(CHUNK_VALUES // d, 1)))
