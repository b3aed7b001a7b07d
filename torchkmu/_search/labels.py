"""Passes over all rows that keep nothing about a row but its label."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkmu._compute.borders import Borders
from torchkmu._compute.exact import exact_labels
from torchkmu._compute.finder import Finder
from torchkmu._compute.rows import Rows
from torchkmu._search.means import Means


class Labeling(NamedTuple):
    """Centers, and what is true of them.

    Attributes:
        centers: (B * k, d).
        labels: (B, n), from 0 to k - 1, for this rank's rows.
        counts: (B, k), over all ranks.
        unused: (B, k). Which centers have no row of any weight.
        sse: (B,).
    """

    centers: Tensor
    labels: Tensor
    counts: Tensor
    unused: np.ndarray
    sse: np.ndarray

    def of_copies(self, places: Tensor) -> "Labeling":
        """For rows that are copies of the labeled ones at these `places`, in one problem."""
        with torch.inference_mode(False):  # as in `blank_labels`
            labels = self.labels[0].index_select(0, places)
        counts = labels.bincount(minlength=len(self.centers))
        return self._replace(labels=labels[None], counts=counts[None])


def label(finder: Finder, centers: Tensor, *, exact: bool = True) -> Labeling:
    """Labels, `exact` or as a step would find them, and their SSE by direct differences."""
    rows = finder.rows
    k = len(centers) // rows.problems
    labels = blank_labels(rows)
    tallies = labels.new_zeros(2 * len(centers))  # for each center: weightless rows, and others
    sse = centers.new_zeros(rows.problems, dtype=rows.hardware.wide)
    for index, found in labeled(finder, centers, rows.blocks(), exact):
        weights = rows.weights_of(index)
        errors = rows.distances(index, centers, found).to(sse.dtype).mul_(weights)
        sse += errors.view(rows.problems, -1).sum(1)
        tallies += (2 * found + (weights > 0)).bincount(minlength=len(tallies))
        labels.scatter_(0, index, found)
    weightless, weighty = rows.team.sum(tallies).view(rows.problems, k, 2).unbind(2)
    labels = labels.view(rows.problems, rows.n).sub_(rows.firsts(k))
    unused, total = (weighty == 0).cpu().numpy(), rows.team.sum(sse).cpu().double().numpy()
    return Labeling(centers, labels, weightless + weighty, unused, total)


def write_labels(finder: Finder, centers: Tensor, labels: Tensor) -> None:
    """Exact ones alone, into `labels` (B, n)."""
    for index, found in labeled(finder, centers, finder.rows.blocks(), exact=True):
        labels.view(-1).scatter_(0, index, found)
    labels.sub_(finder.rows.firsts(finder.k))


def sweep(finder: Finder, centers: Tensor, *, exact: bool) -> Tensor:
    """The centers after one Lloyd step."""
    means = Means(finder.rows, centers)
    for index, found in labeled(finder, centers, finder.rows.blocks(), exact):
        means.add(index, found)
    return means.centers()


def blank_labels(rows: Rows) -> Tensor:
    with torch.inference_mode(False):  # they go to the caller, who may write to them
        return torch.empty(len(rows), dtype=torch.int64, device=rows.device)


def labeled(
    finder: Finder, centers: Tensor, blocks: Iterable[Tensor], exact: bool
) -> Iterator[tuple[Tensor, Tensor]]:
    """The flat index of each block of rows, with their labels."""
    borders = Borders.of(finder.rows, centers) if finder.rows.d == 1 else None
    for index in map(torch.flatten, blocks):
        if borders:
            yield index, borders.nearest(index)
        elif exact:
            yield index, exact_labels(finder, index, centers)
        else:
            yield index, finder.nearest(index, centers).labels
