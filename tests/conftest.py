import os

import pytest
import torch
from hypothesis import HealthCheck, Phase, settings

from torchkmu._compute.hardware import Hardware

pytest.register_assert_rewrite("tests.oracle")
settings.register_profile(
    "seeded",
    max_examples=int(os.environ.get("TORCHKMU_EXAMPLES", 60)),
    derandomize=True,
    database=None,
    deadline=None,
    phases=set(Phase) - {Phase.explain},
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the tests put their data, e.g. cuda")


@pytest.fixture(scope="session")
def device(request):
    return torch.empty(0, device=request.config.getoption("--device")).device


@pytest.fixture
def like_a_gpu(monkeypatch):
    """CPU tensors take the path that CUDA tensors would, but for the kernel."""
    traits = {"gpu": True, "wide": torch.float64, "unordered_adds": True}
    monkeypatch.setattr(Hardware, "of", lambda device: Hardware(device, **traits))
