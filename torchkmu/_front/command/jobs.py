"""What `fit` and `predict` do once their options are parsed."""

import json
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import torch

from torchkmu import fit
from torchkmu._entry.saving import load_with_columns, save
from torchkmu._front.command import outputs, summary
from torchkmu._front.command.interrupt import INTERRUPTED, deferred_interrupt
from torchkmu._front.command.options import SEEDINGS
from torchkmu._front.readers import Data, Request, read
from torchkmu._front.readers.request import listing, shown


def fit_file(
    path: Path,
    reading: dict[str, Any],
    *,
    output: Path | None,
    labels: Path | None,
    plot: Path | None,
    as_json: bool,
    weights: str | None,
    init: str,
    **settings: Any,
) -> None:
    _check_device(settings["device"])
    data, row_weights = _read_weighted(path, Request(**reading), weights)
    start = init if init in SEEDINGS else _read_centers(Path(init), data)
    with deferred_interrupt() as pressed:
        if not as_json:
            click.echo(summary.reading(path, data))
        began = time.perf_counter()
        result = fit(
            data.rows,
            weights=row_weights,
            init=start,
            callback=lambda _: pressed.is_set(),
            **settings,
        )
        facts = summary.fit_facts(result, time.perf_counter() - began)
        if output:
            save(result, output, data.names)
        if labels:
            outputs.write_labels(result.labels, labels)
        if plot:
            outputs.write_picture(result, data, row_weights, plot)
    files = {"model": output, "labels": labels, "plot": plot}
    saved = {kind: str(file) for kind, file in files.items() if file}
    if as_json:
        click.echo(json.dumps(summary.data_facts(data) | facts | {"saved": saved}))
    else:
        click.echo(f"{summary.fitting(facts)}\n{summary.saving(saved)}")
    if pressed.is_set():
        sys.exit(INTERRUPTED)


def predict_file(
    model: Path,
    path: Path,
    reading: dict[str, Any],
    *,
    labels: Path | None,
    as_json: bool,
    **settings: Any,
) -> None:
    _check_device(settings["device"])
    result, names = load_with_columns(model)
    if result.centers.ndim == 3:
        raise ValueError(f"{model} holds a batch of problems. Predict with it from Python.")
    data = _read_matching(path, Request(**reading, match=names), result.centers.shape[1])
    nearest = result.predict(data.rows, **settings)
    if labels:
        outputs.write_labels(nearest, labels)
    saved = {"labels": str(labels)} if labels else {}
    if as_json:
        printed = {} if labels else {"labels": nearest.tolist()}
        click.echo(json.dumps(summary.data_facts(data) | printed | {"saved": saved}))
    elif labels:
        click.echo(f"{summary.reading(path, data)}\n{summary.saving(saved)}")
    else:
        click.echo(summary.reading(path, data), err=True)
        for lines in outputs.label_lines(nearest):
            click.echo(lines, nl=False)


def _check_device(name: str) -> None:
    """Before a long read. torch's own errors here are of several kinds, and some run to pages."""
    try:
        torch.zeros(1, device=name).cpu()
    except Exception as error:
        raise ValueError(f"--device {name} is not available here. Try --device cpu.") from error


def _read_weighted(path: Path, request: Request, weights: str | None) -> tuple[Data, Any]:
    """The rows, and their weights from another file or from one of the same file's columns."""
    if weights is None:
        return read(path, request), None
    if Path(weights).is_file():
        data = read(path, request)
        given = _read_weights(Path(weights), len(data.rows))
    else:
        data = read(path, replace(request, weights=weights))
        given = read(path, replace(request, columns=[weights])).rows
    if given.shape != (len(data.rows), 1):
        raise ValueError(
            f"--weights {weights} has shape {tuple(given.shape)}, "
            f"but {path} needs one column of {len(data.rows):,} weights."
        )
    return data, given[:, 0]


def _read_weights(path: Path, n: int) -> Any:
    """A first line of `0` could be a name or a weight. The number of rows settles it."""
    with suppress(ValueError):
        rows = read(path, Request(header=0)).rows
        if rows.shape == (n, 1):
            return rows
    return read(path).rows


def _read_centers(path: Path, data: Data) -> Any:
    """Centers from a model or a data file, with their columns in the order of the data's."""
    if path.suffix.lower() != ".safetensors":
        return read(path, Request(match=data.names)).rows
    result, names = load_with_columns(path)
    if names and data.names and names != data.names:
        wanted = listing([shown(name) for name in names])
        raise ValueError(
            f"--init {path} was fitted on other columns. Choose its own with --columns: {wanted}."
        )
    return result.centers


def _read_matching(path: Path, request: Request, d: int) -> Data:
    data = read(path, request)
    if data.rows.shape[1] != d:
        raise ValueError(
            f"the model was fitted on {d} columns, but {path} gives {data.rows.shape[1]}. "
            "Choose the same ones with --columns."
        )
    if bool(request.match) != bool(data.names) and not request.columns:
        data.notes.append("Matched the columns by position, as only one side has names.")
    return data
