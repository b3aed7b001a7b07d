from contextlib import contextmanager

import pytest
import torch

from torchkmu._compute.upload import Upload

CPU = torch.device("cpu")


class Cuda:
    """Streams and events that only write down what is asked of them, in order."""

    def __init__(self):
        self.log = []
        self.events = 0
        self.current = Recorder("work", self.log)

    def event(self):
        self.events += 1
        return Recorder(f"event {self.events}", self.log)

    @contextmanager
    def stream(self, stream):
        before, self.current = self.current, stream
        yield
        self.current = before


class Recorder:
    def __init__(self, name, log):
        self.name, self.log = name, log

    def __getattr__(self, method):
        return lambda *others: self.log.append((self.name, method, *(x.name for x in others)))


@pytest.fixture
def cuda(monkeypatch):
    cuda, empty, to, select = Cuda(), torch.empty, torch.Tensor.to, torch.index_select

    def pinned(*shape, pin_memory, **options):
        cuda.log.append(("host", "pin", pin_memory))
        return empty(*shape, **options)

    def fill(*arguments, out):
        cuda.log.append(("host", "fill", out.data_ptr()))
        return select(*arguments, out=out)

    def copy(tensor, device, *, non_blocking, **options):
        cuda.log.append((cuda.current.name, "copy", non_blocking))
        return to(tensor, device, **options)

    monkeypatch.setattr(torch.cuda, "Stream", lambda device: Recorder("side", cuda.log))
    monkeypatch.setattr(torch.cuda, "Event", cuda.event)
    monkeypatch.setattr(torch.cuda, "stream", cuda.stream)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: cuda.current)
    monkeypatch.setattr(torch, "empty", pinned)
    monkeypatch.setattr(torch, "index_select", fill)
    monkeypatch.setattr(torch.Tensor, "to", copy)
    rows = Recorder("rows", cuda.log)
    monkeypatch.setattr(torch.Tensor, "record_stream", staticmethod(rows.record_stream))
    return cuda


def assert_rows_arrive(data, device):
    upload = Upload(data, device)
    picks = [torch.arange(size).flip(0) % len(data) for size in (3, 0, 50_000, 7, 50_000, 1)]
    for index, rows in zip(picks, list(map(upload, picks)), strict=True):
        assert rows.device == device
        assert torch.equal(rows.cpu(), data[index])


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.uint8], ids=str)
def test_rows_outlive_the_buffer_that_they_came_through(cuda, dtype):
    assert_rows_arrive(torch.arange(240, dtype=dtype).view(6, 40).T, CPU)


def test_rows_reach_a_real_gpu_on_the_callers_stream(device):
    if device.type != "cuda":
        pytest.skip("needs --device cuda")
    with torch.cuda.stream(torch.cuda.Stream(device)):
        assert_rows_arrive(torch.arange(64_000.0).view(1000, 64), device)


def test_two_buffers_take_turns_and_each_is_filled_only_once_it_was_sent(cuda):
    upload = Upload(torch.ones(9, 2), CPU)
    for _ in range(2):
        upload(torch.arange(4))
    one, other = (entry[2] for entry in cuda.log if entry[1] == "fill")
    assert one != other
    assert {entry[2] for entry in cuda.log if entry[1] == "pin"} == {True}
    cuda.log.clear()
    for _ in range(2):
        upload(torch.arange(3))
    assert [entry for entry in cuda.log if entry[1] in ("synchronize", "fill", "pin")] == [
        ("event 1", "synchronize"),
        ("host", "fill", one),
        ("event 2", "synchronize"),
        ("host", "fill", other),
    ]


def test_the_stream_of_the_moment_waits_for_a_copy_that_runs_beside_it(cuda):
    upload = Upload(torch.ones(9, 2), CPU)
    with cuda.stream(Recorder("caller", cuda.log)):
        upload(torch.arange(4))
    assert cuda.log[-5:] == [
        ("side", "copy", True),
        ("event 1", "record", "side"),
        ("caller", "wait_event", "event 1"),
        ("rows", "record_stream", "caller"),
        ("side", "wait_stream", "caller"),
    ]
