import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import torchkmu
from tests.oracle import every_method, randn

X = randn(20, 3)


def spoiled(values, value, *places):
    values = values.clone()
    for place in places:
        values[place] = value
    return values


@every_method
@pytest.mark.parametrize("bad", [float("nan"), float("inf"), -float("inf")])
def test_what_is_not_finite_is_named_with_its_first_row(method, device, bad):
    with pytest.raises(ValueError, match=r"X has (NaN|-?inf) in row 7,"):
        method(spoiled(X, bad, (7, 2), (9, 0)).to(device), 3)
    with pytest.raises(ValueError, match=r"weights has (NaN|-?inf) in row 4,"):
        method(X.to(device), 3, weights=spoiled(torch.ones(20), bad, 4))
    with pytest.raises(ValueError, match=r"init has (NaN|-?inf) in row 1,"):
        method(X.to(device), 3, init=spoiled(X[:3], bad, (1, 1)))


def test_a_bad_row_is_found_in_any_chunk_and_problem():
    batch = spoiled(torch.zeros(3, 300_000, 2), float("nan"), (2, 299_999, 1))
    with pytest.raises(ValueError, match="row 299999 of problem 2"):
        torchkmu.fit(batch, 2)


BAD = [
    (
        {"k": 512},
        ValueError,
        "k=512 needs at least 512 rows, but X has 20. Gather more, or lower k",
    ),
    ({"k": 0}, ValueError, "k=0 is too small"),
    ({"k": 2.0}, TypeError, "k must be an int"),
    ({"k": True}, TypeError, "k must be an int"),
    ({"X": X[:, 0]}, ValueError, "its shape is (20,). For one column, use X[:, None]"),
    ({"X": X[None, None]}, ValueError, "X.reshape(-1, d)"),
    ({"X": X[:, :0]}, ValueError, "X is empty"),
    ({"X": X[:0]}, ValueError, "but X has 0"),
    ({"X": [[1, 2], [3]]}, ValueError, "differ in length"),
    ({"X": [X[:2], X[:3]]}, ValueError, "torch.cat"),
    ({"X": "data.npy"}, TypeError, "X is of type str"),
    ({"X": None}, TypeError, "X is of type NoneType"),
    ({"X": [["1", "2"]]}, TypeError, "X holds str"),
    ({"X": pd.DataFrame({"a": [1, 2, 3], "b": list("xyz")})}, TypeError, "row 0, column 'b'"),
    ({"X": [[1, 2], [3, None], [5, 6]]}, TypeError, "None in row 1, column 1"),
    ({"X": np.ma.masked_less(X.numpy(), 0)}, ValueError, "masked entries"),
    ({"X": X.to_sparse()}, TypeError, "X.to_dense()"),
    ({"X": scipy.sparse.eye(5)}, TypeError, "X.toarray()"),
    ({"X": X * 1j}, TypeError, "X is complex"),
    ({"X": X.numpy() * 1j}, TypeError, "X is complex"),
    ({"X": X.to("meta")}, TypeError, "meta tensor"),
    ({"X": X.double() * 1e200}, ValueError, "Use larger units"),
    ({"X": X * 0, "metric": "cosine"}, ValueError, "Every row is zero"),
    ({"weights": torch.ones(19)}, ValueError, "weights has shape (19,), but X needs (20,)"),
    ({"weights": spoiled(torch.ones(20), -1, 3)}, ValueError, "negative in row 3"),
    ({"weights": torch.zeros(20)}, ValueError, "Every row has weight zero"),
    ({"init": X[:4]}, ValueError, "init has shape (4, 3), but k=3 and X need (3, 3)"),
    ({"init": "kmeans++"}, ValueError, "init='kmeans++' is unknown. Use 'k-means++'"),
    ({"effort": "max"}, ValueError, "effort='max' is unknown. Use 'fast', 'balanced', 'best'"),
    ({"effort": None}, ValueError, "effort=None is unknown"),
    ({"metric": "l1"}, ValueError, "metric='l1' is unknown"),
    ({"n_init": 0}, ValueError, "n_init=0 is too small"),
    ({"retries": -1}, ValueError, "retries=-1 is too small"),
    ({"seed": 1.5}, TypeError, "seed must be an int"),
    ({"seed": 2**64}, ValueError, "64 bits"),
    ({"max_time": -1}, ValueError, "max_time=-1 is not a number of seconds"),
    ({"max_time": float("nan")}, ValueError, "max_time=nan"),
    ({"memory_limit": "1GB"}, TypeError, "a number of bytes"),
    ({"device": "abacus"}, ValueError, "device='abacus' cannot be used"),
    ({"device": "cuda:99"}, ValueError, "device='cuda:99' cannot be used"),
    ({"group": True}, TypeError, "group must be a process group"),
    ({"callback": 3}, TypeError, "callback must be a function"),
    ({"progress": "yes"}, TypeError, "progress must be True, False or None"),
]


@pytest.mark.parametrize(("arguments", "kind", "message"), BAD, ids=[case[2] for case in BAD])
def test_bad_input_gets_a_clear_error(arguments, kind, message):
    with pytest.raises(kind, match=re.escape(message)):
        torchkmu.fit(**{"X": X, "k": 3} | arguments)


def test_predict_checks_its_input():
    result, batched = torchkmu.fit(X, 3), torchkmu.fit(X.expand(2, -1, -1), 3)
    with pytest.raises(ValueError, match=re.escape("shape (20, 2), but these centers need (n, 3)")):
        result.predict(X[:, :2])
    with pytest.raises(ValueError, match=re.escape("these centers need (2, n, 3)")):
        batched.predict(X)
    with pytest.raises(ValueError, match="NaN in row 5"):
        result.predict(spoiled(X, float("nan"), (5, 0)))


PAST_THE_LIMITS = """
import resource, torch, torchkmu
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for n, d, k in [(2**35, 2, 2), (9, 2**21, 2), (2**26, 2, 2**25), (2**24, 2**20, 2**24)]:
    try:
        torchkmu.fit(torch.zeros(1, 1).expand(n, d), k)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")
def test_past_the_limits_the_refusal_takes_little_memory_or_time():
    done = subprocess.run([sys.executable, "-c", PAST_THE_LIMITS], capture_output=True, text=True)
    rows, columns, centers, memory = done.stdout.splitlines()
    assert "rows, above the limit of 17,179,869,184" in rows
    assert "columns, above the limit of 1,048,576" in columns
    assert "centers are above the limit of 16,777,216" in centers
    assert "GiB of memory, but cpu has" in memory
