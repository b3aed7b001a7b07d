"""`torchkmu demo`: time and error beside scikit-learn's KMeans, on the digits that it ships."""

import time
from collections.abc import Callable
from functools import partial
from statistics import mean, median

import click
import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.metrics import pairwise_distances_argmin_min

from torchkmu import fit

K = 100
SEEDS = range(3)
SHADES = " .:*#@"
DARKEST = 16  # the digits' pixels run from 0 to this

Method = Callable[[np.ndarray, int], np.ndarray]


def scikit_learn(X: np.ndarray, seed: int, n_init: int) -> np.ndarray:
    return KMeans(K, n_init=n_init, random_state=seed).fit(X).cluster_centers_


def ours(X: np.ndarray, seed: int, effort: str) -> np.ndarray:
    return fit(X, K, effort=effort, seed=seed, progress=False).centers.numpy()


METHODS: dict[str, Method] = {
    "scikit-learn KMeans": partial(scikit_learn, n_init=1),
    "scikit-learn KMeans, best of 10": partial(scikit_learn, n_init=10),
    'torchkmu.fit, effort="fast"': partial(ours, effort="fast"),
    'torchkmu.fit, effort="balanced"': partial(ours, effort="balanced"),
}


def run() -> None:
    X = load_digits().data.astype(np.float32)
    click.echo(f"Clustering {len(X):,} handwritten digits of 8 x 8 pixels into {K} clusters.")
    click.echo(f"The SSE is the k-means error: lower is better. Each line is {len(SEEDS)} fits.\n")
    click.echo(f"{'':33}{'median time':>12}{'mean SSE':>11}{'against KMeans':>16}")
    baseline = None
    for name, method in METHODS.items():
        seconds, sse = measure(method, X)
        baseline = baseline or sse
        click.echo(f"{name:33}{seconds:10.3f} s{sse:11,.0f}{sse / baseline - 1:+16.1%}")
    result = fit(X, K, seed=0, progress=False)
    nearest = result.centers[result.labels[:4]]
    click.echo(f"\nThe centers nearest to the first four images:\n\n{drawing(nearest.numpy())}\n")
    click.echo("Now on your own data: torchkmu fit DATA -k 100 -o model.safetensors")


def measure(method: Method, X: np.ndarray) -> tuple[float, float]:
    """The median time, which leaves out first-call costs, and the SSE by one rule for all."""
    times, errors = [], []
    for seed in SEEDS:
        began = time.perf_counter()
        centers = method(X, seed)
        times.append(time.perf_counter() - began)
        distances = pairwise_distances_argmin_min(X.astype(float), centers.astype(float))[1]
        errors.append(float(np.square(distances).sum()))
    return median(times), mean(errors)


def drawing(centers: np.ndarray) -> str:
    """Images side by side, two characters to a pixel."""
    shades = np.rint(centers / DARKEST * (len(SHADES) - 1)).astype(int)
    lines = np.hstack(list(shades.reshape(-1, 8, 8)))
    return "\n".join("".join(SHADES[shade] * 2 for shade in line).rstrip() for line in lines)
