"""Streaming of host rows to a CUDA device."""

from collections import deque

import torch
from torch import Tensor


class Upload:
    """Two pinned buffers and a stream for copies.

    While one buffer is on its way and the device works on earlier rows, the host fills the other.
    """

    def __init__(self, data: Tensor, device: torch.device) -> None:
        self.data = data
        self.device = device
        self.stream = torch.cuda.Stream(device)
        self.buffers = deque((self._pinned(0), torch.cuda.Event()) for _ in range(2))

    def __call__(self, index: Tensor) -> Tensor:
        """`data[index]`, ready for work on the device's current stream."""
        buffer, sent = self.buffers.popleft()
        sent.synchronize()
        if len(buffer) < len(index):
            buffer = self._pinned(len(index))
        staged = torch.index_select(self.data, 0, index, out=buffer[: len(index)])
        work = torch.cuda.current_stream(self.device)
        with torch.cuda.stream(self.stream):
            rows = staged.to(self.device, non_blocking=True, copy=True)
            sent.record(self.stream)
        self.buffers.append((buffer, sent))
        work.wait_event(sent)
        rows.record_stream(work)  # or the next copy could be given this memory while it is in use
        # Hold the host back, or it would queue the whole of `data` on the device.
        self.stream.wait_stream(work)
        return rows

    def _pinned(self, rows: int) -> Tensor:
        shape = (rows, self.data.shape[1])
        return torch.empty(shape, dtype=self.data.dtype, device="cpu", pin_memory=True)
