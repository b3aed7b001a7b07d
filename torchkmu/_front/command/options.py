"""The options, in the groups that the commands share."""

import re
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Decorator = Callable[[Any], Any]

INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)
OUTPUT = click.Path(readable=False, path_type=Path)
POSITIVE = click.IntRange(min=1)
NATURAL = click.IntRange(min=0)
SEEDINGS = ("k-means++", "greedy-k-means++", "random")
SEEDS = 10**9  # the command draws a short seed, which is easy to type and exact in any JSON reader
SIZE = re.compile(r"(\d{1,18}(?:\.\d+)?) ?(?:([kmgt])(i?))?b?", re.IGNORECASE)


def _bytes(context: click.Context, option: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    size = SIZE.fullmatch(text.strip())
    if not size:
        raise click.BadParameter(f"{text!r} is not a size such as 500MB or 2GiB.")
    power = " kmgt".index((size[2] or " ").lower())
    return round(float(size[1]) * (1024 if size[3] else 1000) ** power)


def _init(context: click.Context, option: click.Parameter, text: str) -> str:
    if text not in SEEDINGS and not Path(text).is_file():
        raise click.BadParameter(f"{text!r} is neither a file nor one of {', '.join(SEEDINGS)}.")
    return text


def _together(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _option(name: str, metavar: str | None, purpose: str, **settings: Any) -> Decorator:
    return click.option(name, metavar=metavar, help=purpose, show_default=True, **settings)


def labels(purpose: str) -> Decorator:
    return _option("--labels", "FILE", purpose, type=OUTPUT)


as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead.")

searching = _together(
    _option(
        "--effort",
        None,
        "How long to search for a lower error.",
        type=click.Choice(["fast", "balanced", "best"]),
        default="balanced",
    ),
    _option(
        "--metric",
        None,
        "With cosine, only a row's direction counts.",
        type=click.Choice(["euclidean", "cosine"]),
        default="euclidean",
    ),
    _option("--weights", "FILE|COLUMN", "One weight for each row."),
    _option(
        "--init",
        "NAME|FILE",
        f"{', '.join(SEEDINGS)}, or a model or file of centers to start from.",
        default=SEEDINGS[0],
        callback=_init,
    ),
    _option("--n-init", "N", "How many starts to try.", type=POSITIVE, default=1),
    _option("--retries", "N", "Failed jumps to retry before stopping.", type=NATURAL, default=2),
    click.option(
        "--seed",
        metavar="N",
        help="Makes the fit repeatable.  [default: a new one]",
        type=int,
        default=lambda: secrets.randbelow(SEEDS),
    ),
    _option("--max-time", "SECONDS", "Then stop, and keep the best so far.", type=float),
    click.option(
        "--progress/--no-progress", default=None, help="Show a bar.  [default: at a terminal]"
    ),
)

computing = _together(
    _option("--device", "NAME", "Where to compute, such as cuda.", default="cpu"),
    _option("--memory-limit", "SIZE", "Working memory, such as 2GB.", callback=_bytes),
)

reading = _together(
    _option(
        "--columns",
        "LIST",
        "Names or positions from 1, as in age,height or 2-5.  [default: those with numbers]",
        multiple=True,
    ),
    _option("--key", "NAME", "Which array of an .npz, .pt or safetensors file."),
    _option("--header", "LINE", "The line of a table's column names, or 0 for none.", type=NATURAL),
    _option("--decimal", None, "A table's decimal mark.", type=click.Choice([".", ","])),
    _option("--encoding", "NAME", "A table's encoding, such as cp1251."),
)


def take_reading(given: dict[str, Any]) -> dict[str, Any]:
    """Move the options for reading out of `given`."""
    return {name: given.pop(name) for name in ("columns", "key", "header", "decimal", "encoding")}
