"""Labels for new rows."""

from typing import Any

import torch
from torch import Tensor

from torchkmu._compute.finder import Finder
from torchkmu._compute.hardware import Hardware
from torchkmu._compute.team import Team
from torchkmu._entry import options
from torchkmu._entry.memory import Memory
from torchkmu._entry.modes import Modes
from torchkmu._entry.placement import as_rows_are, place
from torchkmu._entry.survey import checked_peak, shaped, survey
from torchkmu._search.labels import blank_labels, write_labels


def predict(X: Any, centers: Tensor, metric: str, device: Any, memory_limit: Any) -> Tensor:
    """The nearest of `centers`, (k, d) or (B, k, d), for each row of X, on X's device."""
    X, centers = shaped(X), centers.detach()
    *batch, k, d = centers.shape
    if X.shape[-1] != d or (batch and list(X.shape[:-2]) != batch):
        needed = ", ".join(map(str, [*batch, "n", d]))
        raise ValueError(f"X has shape {tuple(X.shape)}, but these centers need ({needed}).")
    hardware = Hardware.of(options.device_of(device, X.device))
    limit = options.amount("memory_limit", memory_limit, "bytes")
    data = X if batch else X.flatten(0, -2)
    at_once, room = Memory.of(data.shape, k, limit).to_label(hardware)
    spherical = metric == "cosine"
    found = survey(data, spherical=spherical)
    wide = found.needs_float64 or centers.dtype == torch.float64
    dtype = hardware.wide if wide else torch.float32
    peak = max(found.peak, checked_peak(centers, "centers"))
    with Modes(hardware.device).applied():
        rows = place(found, dtype, peak, spherical, room, hardware, Team())
        labels, centers = blank_labels(rows).view(rows.problems, rows.n), centers.reshape(-1, k, d)
        for start in range(0, rows.problems, at_once):
            wave = slice(start, min(start + at_once, rows.problems))
            finder = Finder(rows.of_problems(wave), k, reused=False)
            write_labels(finder, as_rows_are(centers[wave], rows), labels[wave])
    return labels.view(X.shape[:-1]).to(X.device)
