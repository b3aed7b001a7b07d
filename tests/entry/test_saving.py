import errno
import json
import os
import pickle
from dataclasses import replace
from pathlib import Path

import pytest
import safetensors
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchkmu
from torchkmu import Result, Round
from torchkmu._entry import saving

# Written by release 0.1.0 from the two results below. Never write these files again.
FIXTURES = Path(__file__).parent / "saved"

SINGLE = Result(
    centers=torch.tensor([[0.0, 0.5], [4.0, 0.5]]),
    labels=torch.tensor([0, 0, 1, 1]),
    counts=torch.tensor([2, 2]),
    sse=torch.tensor(1.0, dtype=torch.float64),
    initial_sse=torch.tensor(16.0, dtype=torch.float64),
    history=(
        Round(1, 1.0, True, 2, torch.tensor([[2.0, 0.0]]), torch.tensor([[2.0, 1.0]])),
        Round(1, 16.0, False, 3, torch.tensor([[0.0, 0.5]]), torch.tensor([[4.0, 0.5]])),
    ),
    stop_reason="retries",
    seed=2**63 + 1,
    metric="euclidean",
)
BATCH = Result(
    centers=torch.stack([torch.eye(2), -torch.eye(2)]).double(),
    labels=torch.tensor([[0, 1, 1], [1, 0, 0]]),
    counts=torch.tensor([[1, 2], [2, 1]]),
    sse=torch.tensor([0.0, 0.25], dtype=torch.float64),
    initial_sse=torch.tensor([0.0, 0.5], dtype=torch.float64),
    history=((), (Round(2, 0.25, True, 1, torch.eye(2).double(), -torch.eye(2).double()),)),
    stop_reason=("converged", "effort"),
    seed=7,
    metric="cosine",
)


def plain(value):
    """A result as nested lists, which `==` compares in full."""
    if isinstance(value, torch.Tensor):
        return value.dtype, value.shape, value.tolist()
    if isinstance(value, Result | Round):
        return {name: plain(field) for name, field in vars(value).items()}
    return tuple(map(plain, value)) if isinstance(value, tuple) else value


def rewrite(path, tensors=(), **details):
    """Save SINGLE with some parts changed, and a tensor given as None left out."""
    SINGLE.save(path)
    with safetensors.safe_open(path, "pt") as file:
        details = json.loads(file.metadata()["torchkmu"]) | details
    tensors = safetensors.torch.load(path.read_bytes()) | dict(tensors)
    kept = {name: tensor for name, tensor in tensors.items() if tensor is not None}
    path.write_bytes(safetensors.torch.save(kept, {"torchkmu": json.dumps(details)}))


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "model.safetensors"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.safetensors"


@pytest.mark.parametrize(("name", "result"), [("v1", SINGLE), ("v1-batch", BATCH)])
def test_files_of_the_first_release_still_open(name, result):
    assert plain(torchkmu.load(FIXTURES / f"{name}.safetensors")) == plain(result)


def test_files_of_the_first_release_keep_their_column_names():
    assert saving.load_with_columns(FIXTURES / "v1.safetensors")[1] == ["x", "größe"]


@pytest.mark.parametrize(
    "result",
    [
        SINGLE,
        BATCH,
        replace(SINGLE, history=(), initial_sse=SINGLE.sse, centers=SINGLE.centers.T),
        replace(BATCH, history=((), ())),
    ],
)
def test_a_result_comes_back_whole(path, result):
    result.save(str(path))
    assert plain(torchkmu.load(str(path))) == plain(result)


@pytest.mark.parametrize("shape", [(200, 3), (1, 60, 2), (3, 60, 2)])
@pytest.mark.parametrize("dtype", [torch.float16, torch.float64])
@pytest.mark.parametrize("k", [1, 20])
def test_a_fit_comes_back_whole_on_the_cpu_and_predicts(path, device, shape, dtype, k):
    X = torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(device, dtype)
    result = torchkmu.fit(X, k, seed=0)
    result.save(path)
    loaded = torchkmu.load(path)
    assert loaded.centers.device.type == "cpu"
    assert plain(loaded) == plain(result)
    assert torch.equal(loaded.predict(X), result.labels)


def test_the_default_device_does_not_matter(path):
    with torch.device("meta"):
        SINGLE.save(path)
        loaded = torchkmu.load(path)
    assert plain(loaded) == plain(SINGLE)


def test_a_loaded_result_outlives_its_file(path):
    SINGLE.save(path)
    loaded = torchkmu.load(path)
    with path.open("r+b") as file:
        file.write(bytes(path.stat().st_size))
    assert plain(loaded) == plain(SINGLE)


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file_and_nothing_else(path, monkeypatch, fault):
    def fail(_):
        raise fault

    SINGLE.save(path)
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(fault)):
        BATCH.save(path)
    assert list(path.parent.iterdir()) == [path]
    assert plain(torchkmu.load(path)) == plain(SINGLE)


def test_saving_over_a_file_keeps_its_links_and_permissions(path):
    link = path.with_name("latest")
    path.touch(0o600)
    link.symlink_to(path)
    SINGLE.save(link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert plain(torchkmu.load(path)) == plain(SINGLE)


def test_a_wrong_path_gets_the_usual_error(path):
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        SINGLE.save(path / "model")
    with pytest.raises(IsADirectoryError):
        SINGLE.save(path.parent)
    with pytest.raises(FileNotFoundError):
        torchkmu.load(path)


def test_a_file_cut_off_anywhere_is_refused(path):
    content = (FIXTURES / "v1.safetensors").read_bytes()
    for length in [*range(16), *range(16, len(content), 16), len(content) - 1]:
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="cut off"):
            torchkmu.load(path)


def test_a_change_to_any_byte_of_the_numbers_is_noticed(path):
    content = (FIXTURES / "v1.safetensors").read_bytes()
    for place in range(8 + int.from_bytes(content[:8], "little"), len(content)):
        path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        with pytest.raises(ValueError, match="damaged"):
            torchkmu.load(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (safetensors.torch.save({"centers": torch.eye(2)}), "torchkmu did not write it"),
        (safetensors.torch.save({"x": torch.eye(2)}, {"torchkmu": "[" * 100_000}), "damaged"),
        (pickle.dumps(SINGLE.centers), "not a safetensors file"),
    ],
    ids=["foreign", "nested", "pickle"],
)
def test_another_kind_of_file_is_refused(path, content, message):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        torchkmu.load(path)


def test_a_newer_format_asks_for_an_upgrade(path):
    rewrite(path, {"centers": None}, version=2)
    with pytest.raises(ValueError, match=r"version 2.*Upgrade torchkmu"):
        torchkmu.load(path)


def test_details_that_a_later_release_adds_are_ignored(path):
    rewrite(path, effort="best")
    assert plain(torchkmu.load(path)) == plain(SINGLE)


@pytest.mark.parametrize(
    ("name", "tensor"),
    [
        ("centers", None),
        ("centers", torch.full((2, 2), torch.nan)),
        ("centers", torch.empty(10**12, 0, 2)),
        ("labels", torch.tensor([0, 2])),
        ("counts", torch.tensor([1, 1, 2])),
        ("sse", torch.tensor(1)),
        ("history.rounds", torch.tensor([-1])),
        ("history.recorded", torch.tensor([3, -1])),
    ],
)
def test_a_wrong_tensor_is_named(path, name, tensor):
    rewrite(path, {name: tensor})
    with pytest.raises(ValueError, match=f"damaged.*'{name}'"):
        torchkmu.load(path)


def test_a_count_that_the_file_cannot_hold_is_refused(path):
    rewrite(path, {"history.rounds": torch.tensor([2**62])})
    with pytest.raises(ValueError, match="damaged"):
        torchkmu.load(path)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=4,
)


def load_or_refuse(path):
    try:
        result, columns = saving.load_with_columns(path)
    except ValueError as error:
        message = str(error)
    else:
        kinds = type(result.seed), type(result.stop_reason), result.metric
        assert kinds in [(int, str, "euclidean"), (int, str, "cosine")]
        assert columns is None or list(map(type, columns)) == [str, str]
        loaded = replace(result, seed=SINGLE.seed, stop_reason="retries", metric="euclidean")
        assert plain(loaded) == plain(SINGLE)
        return
    assert message.startswith(f"Cannot load {path}: ")
    assert message.isprintable()


@given(key=st.sampled_from(["version", "metric", "seed", "stop_reason", "columns"]), value=JSON)
def test_any_metadata_gives_the_result_or_a_clear_error(scratch, key, value):
    rewrite(scratch, **{key: value})
    load_or_refuse(scratch)


@given(place=st.integers(0, 1400), patch=st.binary(min_size=1) | st.text("0189,").map(str.encode))
def test_any_damage_gives_the_result_or_a_clear_error(scratch, place, patch):
    content = (FIXTURES / "v1.safetensors").read_bytes()
    scratch.write_bytes(content[:place] + patch + content[place + len(patch) :])
    load_or_refuse(scratch)
