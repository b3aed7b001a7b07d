import copy
import pickle
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch

import torchkmu
from tests.entry.test_saving import plain
from tests.oracle import randn
from torchkmu._entry import history, result


@pytest.fixture(params=[(3, 60, 2), (60, 2)], ids=["batch", "single"])
def twins(request, monkeypatch):
    """The same fit with its history unpacked, and still packed."""
    X = randn(*request.param)
    unpacked = torchkmu.fit(X, 8, seed=0)
    monkeypatch.setattr(result, "MANY_ROUNDS", 1)
    return unpacked, torchkmu.fit(X, 8, seed=0)


@pytest.mark.parametrize(
    "passed_on",
    [lambda r: r, copy.deepcopy, replace, lambda r: pickle.loads(pickle.dumps(r))],
    ids=["as it is", "copied", "replaced", "pickled"],
)
def test_a_packed_history_reads_like_any_other(twins, passed_on):
    unpacked, packed = twins
    other = passed_on(packed)
    assert plain(other.history) == plain(unpacked.history)
    assert other.history is other.history


def test_a_packed_history_is_a_frozen_field(twins):
    unpacked, packed = twins
    with pytest.raises(AttributeError):
        packed.history = ()
    assert len(asdict(packed)["history"]) == len(unpacked.history)


def test_a_packed_history_saves_the_same_file(twins, tmp_path):
    for name, twin in zip("ab", twins, strict=True):
        twin.save(tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_a_long_history_makes_no_rounds_until_it_is_read(monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr(history, "Round", None)
        torchkmu.fit(randn(2000, 16, 2), 4, seed=0).to("cpu").save(tmp_path / "model")
        loaded = torchkmu.load(tmp_path / "model")
        assert "problems=2000" in repr(loaded)
    with torch.inference_mode():
        assert len(loaded.history) == 2000
    assert not loaded.history[0][0].sources.is_inference()


def test_a_pickle_grows_with_the_problems_and_not_with_their_square():
    few, many = (len(pickle.dumps(torchkmu.fit(randn(b, 64, 8), 8, seed=0))) for b in (20, 200))
    assert many < 15 * few


def test_pickles_name_the_classes_where_released_ones_do():
    """`torch.load` admits a class by that name."""
    assert {torchkmu.Result.__module__, torchkmu.Round.__module__} == {"torchkmu._entry.result"}


def test_each_problem_gets_its_own_rounds_in_order():
    def entry(problems, recorded, places):
        places = np.array(places, dtype=np.float32)[:, None]
        numbers = {name: np.array(recorded) for name in (*history.NUMBERS, "recorded")}
        return numbers | {"problem": np.array(problems), "sources": places, "targets": -places}

    entries = [entry([0, 2], [2, 1], [1, 2, 3]), entry([0, 2], [1, 2], [4, 5, 6])]
    histories = history.unpack(history.collate(entries, 4, 1))
    found = [[(r.jumps, r.sources.flatten().tolist()) for r in rounds] for rounds in histories]
    assert found == [[(2, [1, 2]), (1, [4])], [], [(1, [3]), (2, [5, 6])], []]
