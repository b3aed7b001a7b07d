"""The tests can fail: each of these breaks, made in a copy of the package, is caught."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

# The file, the right code, the broken code, and the test that must notice.
BREAKS = {
    "utility": (
        "_search/partition.py",
        "rows.weights * near.second",
        "rows.weights * near.first * 2",
        "search/test_partition.py::test_utility_is_the_rise_in_sse_without_the_center",
    ),
    "rewind": (
        "_search/loop.py",
        "trial.where(better, best)",
        "trial",
        "search/test_loop.py::test_a_round_is_kept_only_if_it_is_better_and_the_rest_are_rewound",
    ),
    "retries": (
        "_search/loop.py",
        "failures <= settings.retries",
        "failures <= settings.retries + 1",
        "search/test_loop.py::test_the_search_ends_when_failures_in_a_row_exceed_the_retries",
    ),
    "later nearest": (
        "_compute/keys.py",
        "low_bits(k)).long().unsqueeze(2), INFINITY",
        "low_bits(k)).long().unsqueeze(2) // 2, INFINITY",
        "compute/test_keys.py::test_the_least_keys",
    ),
    "second nearest": (
        "_compute/keys.py",
        "torch.iinfo(keys.dtype).max",
        "torch.iinfo(keys.dtype).max // 2",
        "compute/test_backends.py::test_centers_are_searched_in_blocks",
    ),
}


@pytest.mark.parametrize(("file", "right", "broken", "test"), BREAKS.values(), ids=BREAKS)
def test_a_break_is_caught(tmp_path, file, right, broken, test):
    for folder in ("torchkmu", "tests", "benchmarks"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("*.pyc"))
    path = tmp_path / "torchkmu" / file
    assert path.read_text().count(right) == 1
    path.write_text(path.read_text().replace(right, broken))
    command = [sys.executable, "-m", "pytest", "-qx", f"tests/{test}"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == pytest.ExitCode.TESTS_FAILED
    assert "assert" in done.stdout.partition("\nE  ")[2].splitlines()[0].lower(), done.stdout
