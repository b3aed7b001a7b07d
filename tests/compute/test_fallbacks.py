"""Without a processor's newer instructions, or torch's private operators, only speed is lost."""

import os
import subprocess
import sys

import pytest
import torch

import torchkmu
from tests import oracle
from torchkmu._compute import onednn
from torchkmu._compute.backends import ladder

X, K = oracle.randn(6000, 96) * torch.linspace(0.2, 2, 96), 256


def names():
    return [type(b).__name__ for b in ladder(oracle.rows_of(X), K, narrow=True, reused=True)]


@pytest.fixture(scope="module")
def usual_sse():
    return float(torchkmu.fit(X, K, effort="fast", seed=0).sse)


@pytest.fixture(autouse=True)
def _fresh_probes():
    probes = (onednn.int8_levels, onednn._float_product_works)
    for probe in probes:
        probe.cache_clear()
    yield
    for probe in probes:
        probe.cache_clear()


def assert_fits_as_usual(usual_sse):
    result = torchkmu.fit(X, K, effort="fast", seed=0)
    oracle.check(result, X)
    assert float(result.sse) == pytest.approx(usual_sse, rel=0.003)


def missing(*args):
    raise AttributeError("no such operator")


def test_without_the_int8_operator(monkeypatch, usual_sse):
    monkeypatch.setattr(torch.ops.onednn, "qlinear_prepack", missing, raising=False)
    assert "Int8" not in names()
    assert_fits_as_usual(usual_sse)


def test_with_an_int8_operator_that_is_wrong(monkeypatch):
    wrong = lambda x, *rest: torch.zeros(len(x), 64)  # noqa: E731
    monkeypatch.setattr(torch.ops.onednn, "qlinear_pointwise", wrong, raising=False)
    assert "Int8" not in names()


def test_without_the_linear_operator(monkeypatch, usual_sse):
    monkeypatch.setattr(torch.ops.mkldnn, "_linear_pointwise", missing, raising=False)
    assert ("OneDnn" in names()) == onednn.is_on()
    assert_fits_as_usual(usual_sse)


@pytest.mark.skipif(not onednn.is_on(), reason="needs oneDNN")
def test_the_linear_operator_is_avoided_where_a_setting_could_round_it(monkeypatch):
    calls, linear = [], onednn._linear
    monkeypatch.setattr(onednn, "_linear", lambda *args: calls.append(1) or linear(*args))
    usual, before = onednn.float_product(X, X[:K]), torch.get_float32_matmul_precision()
    assert calls
    calls.clear()
    torch.set_float32_matmul_precision("medium")
    try:
        assert torch.allclose(onednn.float_product(X, X[:K]), usual, atol=1e-4)
    finally:
        torch.set_float32_matmul_precision(before)
    assert not calls


def test_without_the_convolution(monkeypatch, usual_sse):
    monkeypatch.setattr(torch, "mkldnn_convolution", missing)
    assert "OneDnn" not in names()
    assert_fits_as_usual(usual_sse)


def test_without_onednn(monkeypatch, usual_sse):
    monkeypatch.setattr(torch.backends.mkldnn, "is_available", lambda: False)
    assert names() == ["Floats", "Floats", "Plain"]
    assert_fits_as_usual(usual_sse)


@pytest.mark.parametrize(("aten", "isa"), [("avx2", "AVX2"), ("default", "SSE41")])
def test_on_an_older_processor(aten, isa, usual_sse):
    code = (
        "import torchkmu; from tests import oracle; from tests.compute.test_fallbacks import X, K;"
        "r = torchkmu.fit(X, K, effort='fast', seed=0); oracle.check(r, X); print(float(r.sse))"
    )
    env = os.environ | {"ATEN_CPU_CAPABILITY": aten, "ONEDNN_MAX_CPU_ISA": isa}
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(usual_sse, rel=0.003)
