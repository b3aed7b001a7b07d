"""Each contender's default call. It takes rows, k and a seed, and returns centers on the host."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np


class Contender(NamedTuple):
    """On CUDA, those that take `tensors` get their rows on the device before the clock starts."""

    fit: Callable[[Any, int, int, str], np.ndarray]
    module: str
    devices: tuple[str, ...] = ("cpu",)
    tensors: bool = False


def ours(X: Any, k: int, seed: int, device: str, **options: Any) -> np.ndarray:
    import torchkmu

    return torchkmu.fit(X, k, seed=seed, progress=False, **options).centers.cpu().numpy()


def faiss(X: Any, k: int, seed: int, device: str) -> np.ndarray:
    import faiss

    gpu = device != "cpu" and faiss.get_num_gpus() > 0
    model = faiss.Kmeans(X.shape[1], k, seed=seed, min_points_per_centroid=1, gpu=gpu)
    model.train(X)
    return model.centroids


def superkmeans(
    X: Any, k: int, seed: int, device: str, labels: bool = False, **options: Any
) -> np.ndarray:
    from superkmeans import SuperKMeans

    model = SuperKMeans(k, X.shape[1], seed=seed, **options)
    centers = model.train(X)
    if labels:
        model.assign_training_points(X, centers)
    return centers


def fastkmeans(X: Any, k: int, seed: int, device: str) -> np.ndarray:
    from fastkmeans import FastKMeans

    model = FastKMeans(X.shape[1], k, seed=seed, gpu=device != "cpu", device=device)
    model.train(X)
    return model.centroids


def scikit_learn(X: Any, k: int, seed: int, device: str, **options: Any) -> np.ndarray:
    from sklearn.cluster import KMeans

    return KMeans(k, random_state=seed, **options).fit(X).cluster_centers_


def breathing(X: Any, k: int, seed: int, device: str) -> np.ndarray:
    from bkmeans import BKMeans

    return BKMeans(n_clusters=k, random_state=seed).fit(X).cluster_centers_


def flash(X: Any, k: int, seed: int, device: str) -> np.ndarray:
    import torch
    from flash_kmeans import batch_kmeans_Euclid

    torch.manual_seed(seed)
    return batch_kmeans_Euclid(X[None].half(), n_clusters=k, tol=1e-4)[1][0].float().cpu().numpy()


def cuml(X: Any, k: int, seed: int, device: str) -> np.ndarray:
    from cuml.cluster import KMeans

    return KMeans(n_clusters=k, random_state=seed, output_type="numpy").fit(X).cluster_centers_


ANY = ("cpu", "cuda", "mps")
_flat = partial(superkmeans, hierarchical=False, sampling_fraction=1.0, iters=25)
CONTENDERS = {
    **{
        effort: Contender(partial(ours, effort=effort), "torchkmu", ANY, tensors=True)
        for effort in ("fast", "balanced", "best")
    },
    "faiss": Contender(faiss, "faiss", ANY),
    "superkmeans": Contender(superkmeans, "superkmeans"),
    "superkmeans-labels": Contender(partial(superkmeans, labels=True), "superkmeans"),
    "superkmeans-flat": Contender(_flat, "superkmeans"),
    "fastkmeans": Contender(fastkmeans, "fastkmeans", ("cpu", "cuda")),
    "scikit-learn": Contender(scikit_learn, "sklearn", ANY),
    "bkmeans": Contender(breathing, "bkmeans"),
    "flash-kmeans": Contender(flash, "flash_kmeans", ("cuda",), tensors=True),
    "cuml": Contender(cuml, "cuml", ("cuda",), tensors=True),
}


def can_run(name: str, device: str) -> bool:
    contender = CONTENDERS[name]
    return device.partition(":")[0] in contender.devices and find_spec(contender.module) is not None
