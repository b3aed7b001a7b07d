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
from torchkmu._compute.floats import OneDnn

X, K = oracle.randn(6000, 96) * torch.linspace(0.2, 2, 96) ** 2, 256


def names():
    return [type(b).__name__ for b in ladder(oracle.rows_of(X), K, narrow=True, reused=True)]


@pytest.fixture(scope="module")
def usual_sse():
    return float(torchkmu.fit(X, K, effort="fast", seed=0).sse)


@pytest.fixture(autouse=True)
def _fresh_probes():
    probes = (onednn._int8_works, onednn._float_works, onednn._bmm_agrees, onednn._blocks_agree)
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


def test_without_the_int8_convolution(monkeypatch, usual_sse):
    usual = names()
    onednn._int8_works.cache_clear()
    monkeypatch.setattr(torch.ops.onednn, "qconv_prepack", missing, raising=False)
    assert names() == usual
    assert_fits_as_usual(usual_sse)


@pytest.mark.skipif(not onednn.has_int8_product(), reason="needs int8 products")
@pytest.mark.parametrize(("m", "k", "d"), [(1, 1, 48), (130, 33, 49), (2048, 1000, 387)])
@pytest.mark.parametrize("by_columns", [False, True])
def test_the_int8_product_is_that_of_the_integers(m, k, d, by_columns):
    levels, generator = onednn.int8_levels(), torch.Generator().manual_seed(0)
    x = torch.randint(-127, 128, (m, d), generator=generator)
    c = torch.randint(-levels, levels + 1, (k, d), generator=generator)
    c = c.T.contiguous().T if by_columns else c
    factors = 2.0 ** (torch.arange(k) % 5 - 2)
    found = onednn.int8_multiplier(c.to(torch.int8), factors)((x + onednn.ZERO).to(torch.uint8))
    assert torch.equal(found, x @ c.T * factors)


def test_with_an_int8_operator_that_is_wrong(monkeypatch):
    wrong = lambda x, *rest: torch.zeros(len(x), len(x))  # noqa: E731
    monkeypatch.setattr(torch.ops.onednn, "qlinear_pointwise", wrong, raising=False)
    assert "Int8" not in names()


def test_without_the_linear_operator(monkeypatch, usual_sse):
    monkeypatch.setattr(torch.ops.mkldnn, "_linear_pointwise", missing, raising=False)
    assert ("OneDnn" in names()) == onednn.is_on()
    assert_fits_as_usual(usual_sse)


@pytest.mark.skipif(not (onednn.is_on() and onednn._linear_is_precise()), reason="never used")
def test_the_linear_operator_is_avoided_where_a_setting_could_round_it(monkeypatch):
    calls, linear = [], onednn._float_linear
    monkeypatch.setattr(onednn, "_float_linear", lambda *args: calls.append(1) or linear(*args))
    usual, before = onednn.float_product(X, X[:K]), torch.get_float32_matmul_precision()
    assert calls
    calls.clear()
    torch.set_float32_matmul_precision("medium")
    try:
        assert torch.allclose(onednn.float_product(X, X[:K]), usual, atol=1e-3)
    finally:
        torch.set_float32_matmul_precision(before)
    assert not calls


@pytest.mark.skipif(not onednn.has_float_product(), reason="needs oneDNN")
@pytest.mark.parametrize("k", [1, 2, 10, 33, 410])
def test_short_rows_give_the_same_bits_with_and_without_bmm(monkeypatch, k):
    backend = OneDnn(oracle.rows_of(X), reused=False)
    shapes = [(1, 30_001, 3), (3, 777, 18), (1, 33, onednn.SHORT_ROW)]
    pairs = [(oracle.randn(B, m, d), oracle.randn(B, k, d, seed=1)) for B, m, d in shapes]
    usual = [backend.product(*pair) for pair in pairs]
    monkeypatch.setattr(onednn, "bmm_can_stand_in", lambda: False)
    assert all(map(torch.equal, usual, (backend.product(*pair) for pair in pairs)))


@pytest.mark.skipif(not onednn.has_float_product(), reason="needs oneDNN")
def test_a_bmm_that_rounds_otherwise_is_not_used(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "bmm", lambda x, c: (x.double() @ c.double()).float())
    assert not onednn.bmm_can_stand_in()


@pytest.mark.skipif(not onednn.has_float_product(), reason="needs oneDNN")
@pytest.mark.parametrize(("b", "d"), [(1, 3), (2, 34), (129, 4), (700, 18)])
def test_blocks_give_the_same_bits_whatever_bmm_does(monkeypatch, b, d):
    x, c = oracle.randn(b, 16, d), oracle.randn(b, 40, d, seed=1)
    usual = onednn.block_product(x, c)
    assert torch.allclose(usual.double(), x.double() @ c.double().mT, atol=1e-4)
    monkeypatch.setattr(torch.Tensor, "bmm", lambda x, c: (x.bfloat16() @ c.bfloat16()).float())
    with monkeypatch.context() as setting:
        setting.setattr(onednn, "_linear_is_precise", lambda: False)
        assert torch.equal(onednn.block_product(x, c), usual)
    onednn._blocks_agree.cache_clear()
    assert torch.equal(onednn.block_product(x, c), usual)


@pytest.mark.skipif(not onednn.has_float_product(), reason="needs oneDNN")
def test_bmm_is_probed_again_for_another_count_of_threads(monkeypatch):
    def bmm(x, c):
        return onednn._float_convolution(table, table)[None, : x.shape[1], : c.shape[2]] * threads

    table = torch.arange(2.0 * onednn.ROWS * onednn.SHORT_ROW).cos().view(-1, onednn.SHORT_ROW)
    monkeypatch.setattr(torch.Tensor, "bmm", bmm)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setattr(onednn, "_linear_is_precise", lambda: True)
    for threads in (1, 4, 1):
        assert onednn.bmm_can_stand_in() == (threads == 1)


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
