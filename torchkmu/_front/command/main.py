"""The three commands, and the one place where an exception becomes a line and an exit status."""

import io
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import click

from torchkmu import __version__
from torchkmu._front.command import options
from torchkmu._front.command.interrupt import INTERRUPTED
from torchkmu._front.command.outputs import check_outputs, check_picture


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="torchkmu")
def commands() -> None:
    """k-means with a lower error, sooner. Try `torchkmu demo` first."""


@commands.command(epilog="Example: torchkmu fit embeddings.npy -k 1024 -o model.safetensors")
@click.argument("data", type=options.INPUT)
@click.option("-k", type=options.POSITIVE, required=True, metavar="K", help="How many centers.")
@click.option("-o", "--output", type=options.OUTPUT, metavar="FILE", help="Save the model.")
@options.labels("Save a label for each row: .npy, or else text.")
@click.option("--plot", type=options.OUTPUT, metavar="FILE", help="Draw the fit: .png, .svg, .pdf.")
@options.as_json
@options.searching
@options.computing
@options.reading
def fit(data: Path, **given: Any) -> None:
    """Cluster the rows of DATA.

    DATA is .npy, .npz, .pt, safetensors, Parquet, .fvecs or a text table, which may be gzipped.
    Ctrl-C stops the search and saves the best result so far.
    """
    inputs = [data, Path(given["init"]), Path(given["weights"] or data)]
    check_outputs([given["output"], given["labels"], given["plot"]], inputs)
    if given["plot"]:
        check_picture(given["plot"])
    from torchkmu._front.command import jobs

    jobs.fit_file(data, options.take_reading(given), **given)


@commands.command(epilog="Example: torchkmu predict model.safetensors new.csv > labels.txt")
@click.argument("model", type=options.INPUT)
@click.argument("data", type=options.INPUT)
@options.labels("Save the labels (.npy, or else text) and do not print them.")
@options.as_json
@options.computing
@options.reading
def predict(model: Path, data: Path, **given: Any) -> None:
    """Print the nearest center of each row of DATA.

    Columns are matched to MODEL's by name where both have names, and otherwise by position.
    """
    check_outputs([given["labels"]], [model, data])
    from torchkmu._front.command import jobs

    jobs.predict_file(model, data, options.take_reading(given), **given)


@commands.command()
def demo() -> None:
    """Cluster handwritten digits, beside scikit-learn's KMeans."""
    from torchkmu._front.command.demo import run

    run()


def main(args: Sequence[str] | None = None) -> None:
    args = sys.argv[1:] if args is None else args
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # any name, in any locale
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
            commands.main(args or ["--help"], "torchkmu", standalone_mode=False)
    except click.Abort:
        _fail("Aborted.", INTERRUPTED)
    except click.ClickException as error:
        _fail(f"Error: {error.format_message()}", error.exit_code)
    except OSError as error:
        _fail(
            f"Error: {error.filename}: {error.strerror}." if error.filename else f"Error: {error}"
        )
    except MemoryError:
        _fail("Error: out of memory. Save the data as .npy, which is not loaded whole.")
    except (ValueError, TypeError, RuntimeError) as error:  # torch's device errors are the last
        _fail(f"Error: {error}")


def _say(message: str) -> None:
    click.echo(" ".join(message.split()), err=True)


def _fail(message: str, status: int = 1) -> NoReturn:
    _say(message)
    sys.exit(status)
