"""Parquet files: a list column of embeddings, or columns of numbers."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchkmu._front.readers.columns import choose
from torchkmu._front.readers.request import Column, Data, Request, listing, parsing, shown

# A few bytes can stand for billions of equal values. Rows that differ stay far below this.
MOST_VALUES_PER_BYTE = 10_000
BATCH_ROWS = 4096  # decoded between two checks of that


def read(path: Path, request: Request) -> Data:
    try:
        import pyarrow.parquet
    except ImportError:
        raise ValueError("reading Parquet needs pyarrow: pip install pyarrow") from None
    with path.open("rb") as stream:
        with parsing("Parquet"):
            # Buffering would read the stream from other threads, which could outlive an error.
            file = pyarrow.parquet.ParquetFile(
                stream, pre_buffer=False, page_checksum_verification=True
            )
            schema, n = file.schema_arrow, file.metadata.num_rows
            columns = _columns(schema)
        if not n:
            raise ValueError("it has no rows.")
        used, left_out = choose(columns, request)
        _check_choice(used, schema, request)
        chosen = _decode(file, used, MOST_VALUES_PER_BYTE * path.stat().st_size)
    blocks = [_block(values, column) for values, column in zip(chosen, used, strict=True)]
    return Data(blocks[0] if len(blocks) == 1 else np.hstack(blocks), used, left_out)


def _decode(file: Any, used: list[Column], most_values: int) -> list[Any]:
    """The columns, counted as they come. Asking pyarrow for a damaged file's counts can abort."""
    from pyarrow import Table, compute

    names, batches, values = [column.name for column in used], [], 0
    with parsing("Parquet"):
        for batch in file.iter_batches(BATCH_ROWS, columns=names, use_threads=False):
            batch.validate(full=True)
            values += sum(
                len(compute.list_flatten(c) if _is_list(c.type) else c) for c in batch.columns
            )
            if values > most_values:
                raise ValueError("it inflates to far more values than its size can justify")
            batches.append(batch)
        table = Table.from_batches(batches)
        if table.num_rows != file.metadata.num_rows:
            raise ValueError(f"it has {table.num_rows:,} of {file.metadata.num_rows:,} rows")
        return [table[name] for name in names]


def _columns(schema: Any) -> list[Column]:
    """Where there are embeddings, the numbers beside them are taken to be ids and the like."""
    from pyarrow import types

    index = (schema.pandas_metadata or {}).get("index_columns", [])
    columns = [
        Column(i, field.name, "the index" if field.name in index else _unfit(field.type))
        for i, field in enumerate(schema)
    ]
    lists = [c for c in columns if not c.unfit and _is_list(schema.types[c.position])]
    vectors = [c for c in lists if types.is_floating(schema.types[c.position].value_type)] or lists
    return [
        replace(c, unfit="not the embedding") if vectors and c not in vectors and not c.unfit else c
        for c in columns
    ]


def _check_choice(used: list[Column], schema: Any, request: Request) -> None:
    kinds = schema.types
    for column in used:
        if _unfit(kinds[column.position]):
            kind = shown(kinds[column.position])
            raise ValueError(f"column {shown(column)} holds {kind}, not numbers.")
    lists = [shown(column) for column in used if _is_list(kinds[column.position])]
    if len(lists) > 1 and not (request.columns or request.match):
        raise ValueError(f"{listing(lists)} all hold vectors. Choose with --columns.")


def _is_list(kind: Any) -> bool:
    from pyarrow import types

    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


def _unfit(kind: Any) -> str:
    from pyarrow import types

    item = kind.value_type if _is_list(kind) else kind
    numeric = types.is_floating(item) or types.is_integer(item) or types.is_decimal(item)
    return "" if numeric else "not numbers"


def _block(values: Any, column: Column) -> np.ndarray:
    """A column as (n, 1), or a list column as (n, its length)."""
    from pyarrow import compute, types

    n = len(values)
    _refuse_rows(values.is_null().to_numpy(), column, "the value is missing")
    if _is_list(values.type):
        lengths = compute.list_value_length(values).to_numpy()
        _refuse_rows(lengths == 0, column, "the list is empty")
        _refuse_rows(lengths != lengths[0], column, f"the list's length is not {lengths[0]}")
        values = compute.list_flatten(values)
    if types.is_decimal(values.type):
        values = values.cast("float64")
    block = values.to_numpy().reshape(n, -1)
    _refuse_rows(~np.isfinite(block).all(1), column, "a value is missing or not finite")
    return block


def _refuse_rows(bad: np.ndarray, column: Column, fault: str) -> None:
    if bad.any():
        place = f"row {bad.argmax() + 1:,}, column {shown(column)}"
        raise ValueError(f"{place}: {fault}. Mend or remove the row.")
