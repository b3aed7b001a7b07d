"""What the command says: as facts for --json, and as sentences."""

from pathlib import Path
from typing import Any

from torchkmu import Result
from torchkmu._front.readers import Data
from torchkmu._front.readers.request import counted, listing, shown

STOPS = {
    "retries": "further jumps did not help",
    "converged": "nothing was left to improve",
    "effort": "this effort's work was done",
    "max_time": "the time was up",
    "callback": "of Ctrl-C",
}


def data_facts(data: Data) -> dict[str, Any]:
    return {
        "n": data.rows.shape[0],
        "d": data.rows.shape[1],
        "columns": [str(column) for column in data.used] or None,
        "left_out": [str(column) for column in data.left_out],
        "notes": data.notes,
    }


def fit_facts(result: Result, seconds: float) -> dict[str, Any]:
    return {
        "k": len(result.centers),
        "metric": result.metric,
        "sse": float(result.sse),
        "initial_sse": float(result.initial_sse),
        "rounds": len(result.history),
        "counts": result.counts.tolist(),
        "stop_reason": result.stop_reason,
        "seed": result.seed,
        "seconds": seconds,
    }


def reading(path: Path, data: Data) -> str:
    n, d = data.rows.shape
    lines = [f"Read {counted(n, 'row')} of {counted(d, 'value')} from {path}.", *data.notes]
    if data.used:
        lines.append(f"Columns used: {listing([shown(column) for column in data.used])}.")
    if data.left_out:
        reasons = [f"{shown(column)} ({column.unfit})" for column in data.left_out]
        lines.append(f"Left out: {listing(reasons)}.")
    return "\n  ".join(lines)


def fitting(facts: dict[str, Any]) -> str:
    sse, before, counts = facts["sse"], facts["initial_sse"], facts["counts"]
    gain = f", down from {before:,.7g} at the start" if sse < before else ""
    stop = STOPS.get(facts["stop_reason"], facts["stop_reason"])
    lines = [
        f"Fitted {counted(facts['k'], 'center')} in {facts['seconds']:.2f} s, "
        f"with --seed {facts['seed']}.",
        f"SSE {sse:,.7g}{gain}.",
        f"Clusters hold {min(counts):,} to {max(counts):,} rows.",
        f"Stopped after {counted(facts['rounds'], 'round')}, because {stop}.",
    ]
    return "\n  ".join(lines)


def saving(saved: dict[str, str]) -> str:
    lines = [f"Saved the {kind} to {path}." for kind, path in saved.items()]
    return "\n".join(lines) or "Saved nothing. Pass -o for the model, or --labels."
