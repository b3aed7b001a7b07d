import json
import re
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.image import imread

import torchkmu
from torchkmu._front.command import jobs
from torchkmu._front.command.main import commands, main

X = np.random.default_rng(0).normal(size=(300, 2))
PAIRS = "who,x,y,w\na,0,0,1\nb,0,1,3\nc,8,0,1\nd,8,1,0\n"
ROOT = Path(__file__).parents[2]
HIDE_AND_RUN = """
import runpy
from importlib.machinery import PathFinder

find = PathFinder.find_spec
PathFinder.find_spec = lambda name, *rest: None if name in {modules} else find(name, *rest)
runpy.run_module("torchkmu", run_name="__main__")
"""


class Run(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds x.npy and pairs.csv."""
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    Path("pairs.csv").write_text(PAIRS)

    def run_line(line):
        try:
            main(line.split())
        except SystemExit as stop:
            return Run(stop.code, *capsys.readouterr())
        return Run(0, *capsys.readouterr())

    return run_line


def run_without(modules, *args):
    """`python -m torchkmu` in a new process that cannot import `modules`."""
    code = HIDE_AND_RUN.format(modules=modules)
    done = subprocess.run(
        [sys.executable, "-c", code, *args], capture_output=True, text=True, cwd=ROOT
    )
    return Run(done.returncode, done.stdout, done.stderr)


def centers_in(path):
    return sorted(torchkmu.load(path).centers.tolist())


@pytest.mark.parametrize("args", [[], ["--help"], ["fit", "-h"], ["predict", "--help"]])
def test_help_needs_neither_torch_nor_numpy(args):
    status, out, _ = run_without(["torch", "numpy"], *args)
    assert status == 0
    assert out.startswith("Usage: torchkmu")


def test_the_demo_beats_scikit_learn_without_the_extras():
    status, out, err = run_without(["matplotlib", "pyarrow", "pandas"], "demo")
    assert (status, err) == (0, "")
    assert re.search(r'effort="balanced".* -\d+\.\d%', out)


def test_the_manual_names_every_option():
    manual = (ROOT / "docs" / "command-line.md").read_text()
    options = {name for c in commands.commands.values() for p in c.params for name in p.opts}
    assert [name for name in options if name.startswith("-") and name not in manual] == []


def test_fit_saves_what_the_library_returns(run):
    status, out, err = run("fit x.npy -k 9 --seed 3 -o model --labels labels.npy")
    expected = torchkmu.fit(X, 9, seed=3)
    assert (status, err) == (0, "")
    assert torch.equal(torchkmu.load("model").centers, expected.centers)
    assert np.load("labels.npy").tolist() == expected.labels.tolist()
    assert f"SSE {expected.sse:.7g}" in out


def test_the_options_reach_fit(run, monkeypatch):
    seen = {}
    monkeypatch.setattr(jobs, "fit", lambda X, **given: seen.update(given) or torchkmu.fit(X, 2))
    run(
        "fit x.npy -k 2 --effort best --metric cosine --init random --n-init 3 --retries 0 "
        "--seed 5 --max-time 1.5 --no-progress --memory-limit 1.5GiB"
    )
    del seen["callback"]
    assert seen == {
        "k": 2,
        "effort": "best",
        "metric": "cosine",
        "weights": None,
        "init": "random",
        "n_init": 3,
        "retries": 0,
        "seed": 5,
        "max_time": 1.5,
        "progress": False,
        "device": "cpu",
        "memory_limit": 3 * 2**29,
    }


def test_the_printed_seed_repeats_the_fit(run):
    seed = re.search(r"--seed -?\d+", run("fit x.npy -k 9 -o first").out)[0]
    run(f"fit x.npy -k 9 -o second {seed}")
    assert centers_in("first") == centers_in("second")


def test_the_summary_names_the_columns(run):
    out = run("fit pairs.csv -k 2 --columns x,y").out
    assert "Columns used: x, y." in out
    assert "Left out: who (not numbers), w (not chosen)." in out


def test_json_is_all_that_is_printed(run):
    facts = json.loads(run("fit pairs.csv -k 2 --columns 2-3 --json --progress -o model").out)
    assert (facts["n"], facts["d"], facts["k"], facts["sse"]) == (4, 2, 2, 1)
    assert (facts["columns"], facts["left_out"]) == (["x", "y"], ["who", "w"])
    assert (facts["counts"], facts["saved"]) == ([2, 2], {"model": "model"})


@pytest.mark.parametrize("options", ["--weights w", "--weights w.txt --columns x,y"])
def test_weights_come_from_a_column_or_a_file(run, options):
    Path("w.txt").write_text("1\n3\n1\n0\n")
    run(f"fit pairs.csv -k 2 -o model {options}")
    assert centers_in("model") == [[0, 0.75], [8, 0]]


@pytest.mark.parametrize("text", ["0\n1\n1\n1\n", "weight\n0\n1\n1\n1\n"])
def test_a_first_weight_of_zero_is_a_weight(run, text):
    Path("w.txt").write_text(text)
    run("fit pairs.csv -k 2 -o model --columns x,y --weights w.txt")
    assert centers_in("model") == [[0, 1], [8, 0.5]]


def test_a_fit_goes_on_from_a_model(run):
    before = json.loads(run("fit x.npy -k 30 --seed 0 -o model.safetensors --json").out)
    after = json.loads(run("fit x.npy -k 30 --init model.safetensors --json").out)
    assert after["initial_sse"] <= before["sse"] * (1 + 1e-9)


def test_a_table_of_first_centers_is_matched_by_name(run):
    Path("start.csv").write_text("y,x\n0,8\n1,0\n")
    run("fit pairs.csv -k 2 --columns x,y --init start.csv --labels labels.txt")
    assert Path("labels.txt").read_text() == "1\n1\n0\n0\n"


def test_predict_prints_only_the_labels_that_fit_saved(run):
    run("fit x.npy -k 9 -o model --labels labels.txt")
    assert run("predict model x.npy").out == Path("labels.txt").read_text()
    assert json.loads(run("predict model x.npy --json").out)["labels"] == [
        int(line) for line in Path("labels.txt").read_text().split()
    ]


def test_predict_matches_columns_by_name(run):
    run("fit pairs.csv -k 2 --columns x,y -o model --labels fitted.txt")
    pd.read_csv("pairs.csv")[["w", "y", "who", "x"]].to_parquet("new.parquet")
    out = run("predict model new.parquet --labels predicted.txt").out
    assert Path("predicted.txt").read_text() == Path("fitted.txt").read_text()
    assert "Columns used: x, y." in out


def test_predict_says_when_it_matches_by_position(run):
    run("fit pairs.csv -k 2 --columns x,y -o model")
    assert "by position" in run("predict model x.npy").err


def test_the_picture_takes_any_column_name_as_text(run):
    Path("odd.csv").write_text("$\\nonsense{$,y\n0,0\n0,1\n8,0\n8,1\n")
    assert run("fit odd.csv -k 2 --plot fit.png").status == 0
    assert imread("fit.png").std() > 0


def press_ctrl_c_in_the_first_round(monkeypatch, times):
    def fit(X, callback, **given):
        def press(progress):
            for _ in range(times):
                signal.raise_signal(signal.SIGINT)
            return callback(progress)

        return torchkmu.fit(X, callback=press, **given)

    monkeypatch.setattr(jobs, "fit", fit)


def test_ctrl_c_saves_the_best_so_far(run, monkeypatch):
    handler = signal.getsignal(signal.SIGINT)
    press_ctrl_c_in_the_first_round(monkeypatch, times=1)
    status, out, _ = run("fit x.npy -k 30 --seed 0 --effort best -o model")
    result = torchkmu.load("model")
    assert (status, result.stop_reason) == (130, "callback")
    assert "Ctrl-C" in out
    assert torch.equal(result.predict(X), result.labels)
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_second_ctrl_c_aborts_and_leaves_the_old_model(run, monkeypatch):
    Path("model").write_text("old")
    press_ctrl_c_in_the_first_round(monkeypatch, times=2)
    status, _, err = run("fit x.npy -k 30 -o model")
    assert (status, err.strip(), Path("model").read_text()) == (130, "Aborted.", "old")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o nowhere/model", "folder does not exist"),
        ("--labels .", "is a folder"),
        ("--labels x.npy", "is an input"),
        ("-o out --labels ./out", "two outputs"),
        ("--plot fit.doc", "must end in"),
    ],
)
def test_a_bad_output_is_reported_before_any_work(run, monkeypatch, options, message):
    monkeypatch.setattr(jobs, "fit_file", lambda *_, **__: pytest.fail("the work began"))
    status, _, err = run(f"fit x.npy -k 2 {options}")
    assert status == 1
    assert message in err


def test_a_picture_without_matplotlib_is_reported_before_any_work(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert run("fit x.npy -k 2 --plot fit.png") == (
        1,
        "",
        "Error: --plot needs matplotlib: pip install matplotlib\n",
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fti x.npy", "No such command"),
        ("fit x.npy", "Missing option '-k'"),
        ("fit x.npy -k 0", "'-k'"),
        ("fit x.npy -k 301", "301.*300"),
        ("fit y.npy -k 2", "does not exist"),
        ("fit nan.npy -k 2", "row"),
        ("fit x.npy -k 2 --device nonsense", "--device nonsense"),
        ("fit x.npy -k 2 --memory-limit lots", "such as 500MB"),
        ("fit x.npy -k 2 --max-time -1", "max.time"),
        ("fit x.npy -k 2 --seed 99999999999999999999999", "seed"),
        ("fit x.npy -k 2 --init kmeans++", "neither a file nor"),
        ("fit x.npy -k 3 --init model.safetensors", "init"),
        ("fit x.npy -k 2 --weights pairs.csv", "one column of 300 weights"),
        ("fit x.npy -k 2 --weights lost.npy", "neither a file nor a column"),
        ("fit pairs.csv -k 2 --columns z", "no column 'z'"),
        ("fit pairs.csv -k 2 --encoding klingon", "--encoding"),
        ("predict x.npy model.safetensors", "Cannot load x.npy"),
        ("predict model.safetensors pairs.csv", "fitted on 2 columns, but pairs.csv gives 3"),
        ("predict batch.safetensors x.npy", "batch"),
    ],
)
def test_a_mistake_gets_one_line(run, line, message):
    np.save("nan.npy", [[0.0], [np.nan]])
    torchkmu.fit(X[:4], 2).save("model.safetensors")
    torchkmu.fit(X[None, :4], 2).save("batch.safetensors")
    status, _, err = run(line)
    assert status in (1, 2)
    assert re.fullmatch(f"Error: .*{message}.*\n", err)


@pytest.mark.filterwarnings("default")
def test_a_warning_gets_one_line(run):
    np.save("same.npy", np.ones((9, 2)))
    status, _, err = run("fit same.npy -k 3")
    assert status == 0
    assert re.fullmatch("Warning: .*distinct.*\n", err)
