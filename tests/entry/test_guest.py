"""A fit leaves the process as it found it, and is not swayed by what it finds."""

import gc
import random
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import torch

import torchkmu
from tests.oracle import every_method, groups, randn

SMALL, LARGE = randn(400, 3), randn(6000, 96)
# It has copies to merge, and few dimensions for neighborhoods.
PADDED = randn(80_000, 2) * (randn(80_000, 1, seed=1) > -0.7)
GROUPED = groups(100, 1000, 16)


def settings():
    return (
        torch.is_grad_enabled(),
        torch.is_inference_mode_enabled(),
        torch.is_autocast_enabled("cpu"),
        torch.get_default_dtype(),
        torch.get_num_threads(),
        torch.get_float32_matmul_precision(),
        torch.are_deterministic_algorithms_enabled(),
        torch.backends.mkldnn.enabled,
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        np.random.get_state()[2],
        np.geterr(),
        random.getstate(),
        list(warnings.filters),
    )


@contextmanager
def changed(get, put, value):
    before = get()
    put(value)
    try:
        yield
    finally:
        put(before)


CALLERS = {
    "autocast": lambda device: torch.autocast(device.type),
    "inference": lambda _: torch.inference_mode(),
    "default device": lambda _: torch.device("meta"),
    "numpy raises": lambda _: np.errstate(all="raise"),
    "float64": lambda _: changed(torch.get_default_dtype, torch.set_default_dtype, torch.float64),
    "bfloat16": lambda _: changed(torch.get_default_dtype, torch.set_default_dtype, torch.bfloat16),
    "coarse products": lambda _: changed(
        torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "medium"
    ),
    "deterministic": lambda _: changed(
        torch.are_deterministic_algorithms_enabled, torch.use_deterministic_algorithms, True
    ),
}


def answers(device):
    small, large, padded, grouped = (t.to(device) for t in (SMALL, LARGE, PADDED, GROUPED))
    results = [
        torchkmu.fit(large, 512, effort="fast", seed=0),
        torchkmu.fit(small, 8, weights=small[:, 0].abs(), metric="cosine", seed=0),
        torchkmu.fit(padded, 512, seed=0),
        torchkmu.fit(grouped, 24, seed=0),
        torchkmu.kmeans_u_star(small, 8, n_init=1, seed=0),
    ]
    return [*(r.centers for r in results), results[0].predict(large)]


@pytest.fixture(scope="module")
def usual(device):
    return answers(device)


@pytest.mark.parametrize("caller", CALLERS.values(), ids=CALLERS)
def test_the_callers_settings_neither_change_the_answer_nor_are_changed(device, usual, caller):
    with caller(device):
        before = settings()
        found = answers(device)
        assert settings() == before
    assert all(map(torch.equal, usual, found))


@every_method
def test_a_seeded_fit_leaves_global_randomness_alone(method):
    before = settings()
    method(SMALL, 8, seed=0)
    assert settings() == before


@pytest.mark.parametrize("kind", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_in_a_callback_comes_through_and_leaves_all_as_found(kind):
    def fail(progress):
        raise kind

    with torch.autocast("cpu"):
        before = settings()
        with pytest.raises(kind):
            torchkmu.fit(SMALL, 8, seed=0, callback=fail)
        assert settings() == before


def test_an_interrupt_in_the_search_leaves_all_as_found(monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr("torchkmu._search.lloyd.step", interrupt)
    with torch.autocast("cpu"):
        before = settings()
        with pytest.raises(KeyboardInterrupt):
            torchkmu.fit(SMALL, 8, seed=0)
        assert settings() == before


def test_fits_in_two_threads_do_not_disturb_each_other(device):
    def fit(seed):
        return torchkmu.fit(LARGE.to(device), 256, effort="fast", seed=seed).centers

    with ThreadPoolExecutor(2) as pool:
        assert all(map(torch.equal, list(pool.map(fit, range(4))), map(fit, range(4))))


def test_two_hundred_fits_leave_no_tensor_behind():
    def tensors():
        return sum(type(thing) is torch.Tensor for thing in gc.get_objects())

    torchkmu.fit(SMALL, 8)
    gc.collect()
    with changed(gc.isenabled, lambda on: gc.enable() if on else gc.disable(), False):
        before = tensors()
        for seed in range(200):
            torchkmu.fit(SMALL[: 200 + seed], 8, effort="fast", seed=seed)
        assert tensors() == before


def test_a_fit_imports_only_torch_and_numpy():
    code = (
        "import sys, numpy, torch; before = {m.split('.')[0] for m in sys.modules};"
        "import torchkmu; torchkmu.fit(torch.rand(99, 2), 3);"
        "print({m.split('.')[0] for m in sys.modules} - before - sys.stdlib_module_names)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert {name for name in eval(done.stdout) if "cython" not in name} == {"torchkmu"}
