"""The core's collective operations, over ``torch.distributed``."""

from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from numpy.typing import NDArray

from dicali.core.samples.processes import ONE_PROCESS, Processes


class TorchProcesses(Processes):
    """The processes of a ``torch.distributed`` group. All of them must make every call."""

    def __init__(self, group: "dist.ProcessGroup | None" = None) -> None:
        self.group = group
        self.rank = dist.get_rank(group)
        self.size = dist.get_world_size(group)
        backend = dist.get_backend(group)  # "undefined" for the default, which serves the CPU
        self.device = "cuda" if "nccl" in backend and "gloo" not in backend else "cpu"

    # gloo writes from its own thread, which may not touch a tensor made in inference mode.
    @torch.inference_mode(False)
    def sum(self, values: NDArray) -> NDArray:
        total = torch.tensor(values, device=self.device)
        dist.all_reduce(total, group=self.group)
        return total.cpu().numpy()

    @torch.inference_mode(False)
    def gather(self, small: Any) -> list[Any]:
        gathered: list[Any] = [None] * self.size
        dist.all_gather_object(gathered, small, group=self.group)
        return gathered

    @torch.inference_mode(False)
    def exchange(self, parts: list[NDArray]) -> NDArray:
        sizes = np.zeros((self.size, self.size), dtype=np.int64)
        sizes[self.rank] = [part.size for part in parts]
        sizes = self.sum(sizes)
        incoming = sizes[:, self.rank].tolist()
        outgoing = sizes[self.rank].tolist()
        sent = torch.tensor(np.concatenate(parts), dtype=torch.float64, device=self.device)
        received = sent.new_empty(sum(incoming))
        dist.all_to_all_single(received, sent, incoming, outgoing, group=self.group)
        return received.cpu().numpy()


def current_processes(group: "dist.ProcessGroup | None" = None) -> Processes:
    distributed = dist.is_available() and dist.is_initialized() and dist.get_world_size(group) > 1
    return TorchProcesses(group) if distributed else ONE_PROCESS
