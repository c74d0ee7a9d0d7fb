"""KSD and 2-WD² as torchmetrics, exact over any batches and any number of processes."""

import hashlib
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torchmetrics import Metric

from dicali.core.discrepancy.boxes import BoxSums
from dicali.core.discrepancy.stein import box_sums
from dicali.core.discrepancy.wasserstein import even_levels, pooled_wasserstein
from dicali.core.knowledge.sources import as_knowledge
from dicali.core.options import positive
from dicali.core.samples.arrays import to_numpy, valid_values
from dicali.core.samples.pool import Pool
from dicali.core.samples.ranks import ONE_PROCESS, Ranks, current_ranks


def _stay_local(state: torch.Tensor, group: Any = None) -> list[torch.Tensor]:
    return [state]


class _PooledMetric(Metric):
    """A metric whose state never leaves its process: ``compute`` shares only what it must.

    States are lists of float64 arrays viewed as int64, which a parent's ``.half()`` leaves
    alone, a device without float64 can hold, and an empty rank cannot mistype.
    """

    is_differentiable = False
    higher_is_better = False
    full_state_update = False

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(dist_sync_fn=_stay_local, **kwargs)

    def _ranks(self) -> Ranks:
        return current_ranks(self.process_group) if self._is_synced else ONE_PROCESS

    def _append(self, name: str, values: NDArray) -> None:
        bits = values.astype(np.float64).reshape(-1).view(np.int64)
        getattr(self, name).append(torch.from_numpy(bits))

    def _read(self, name: str) -> NDArray:
        state = getattr(self, name)
        tensors = [state] if isinstance(state, torch.Tensor) else state
        arrays = [tensor.cpu().numpy().view(np.float64) for tensor in tensors if tensor.numel()]
        return np.concatenate([np.empty(0), *arrays])

    def _scalar(self, value: float) -> torch.Tensor:
        dtype = torch.float32 if self.device.type == "mps" else torch.float64
        return torch.tensor(value, dtype=dtype, device=self.device)


class KernelSteinDiscrepancy(_PooledMetric):
    """``ksd`` of everything seen since the last reset.

    The state is a few hundred numbers, however many values there are. The result is NaN until
    there are two values, since KSD is a mean over pairs.

    >>> from dicali import Knowledge
    >>> metric = KernelSteinDiscrepancy(Knowledge.mixture([0.5, 0.5], [-0.8, 0.8], [0.6, 0.6]))
    >>> for batch in ([-1.5], [-0.25, 0.5, 2.0]):
    ...     metric.update(torch.tensor(batch))
    >>> round(metric.compute().item(), 10)
    -1.0036743529
    """

    def __init__(self, knowledge: Any, *, bandwidth: float = 3.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.knowledge, self.bandwidth = as_knowledge(knowledge), positive("bandwidth", bandwidth)
        # MetricCollection merges metrics whose states have the same names and similar values.
        # These sums depend on the configuration, so their name does too.
        setting = repr((self.knowledge._to_dict(), self.bandwidth))
        self._state = f"sums_{hashlib.sha256(setting.encode()).hexdigest()[:16]}"
        self.add_state(self._state, [], dist_reduce_fx="cat")

    def update(self, preds: torch.Tensor, target: torch.Tensor | None = None) -> None:
        """Add a batch of any shape. ``target`` is unused, and lets a collection pass one."""
        values = valid_values(to_numpy(preds, "preds"), "preds")
        self._append(self._state, box_sums(values, self.knowledge, self.bandwidth).table)
        self._compact()

    def _reduce_states(self, incoming_state: dict[str, Any]) -> None:
        super()._reduce_states(incoming_state)  # forward joins the batch's list to the epoch's
        self._compact()

    def _compact(self) -> None:
        merged = BoxSums.merge([self._read(self._state)])
        getattr(self, self._state).clear()
        self._append(self._state, merged.table)

    def compute(self) -> torch.Tensor:
        sums = BoxSums.merge(self._ranks().gather(self._read(self._state)))
        return self._scalar(sums.statistic(self.bandwidth) if sums.count > 1 else np.nan)


class SquaredWasserstein(_PooledMetric):
    """``squared_wasserstein`` of everything seen since the last reset.

    It is taken against ``knowledge`` if there is one, and otherwise against the targets. Each
    process keeps its own values. The result is NaN while there are none.

    >>> metric = SquaredWasserstein()
    >>> metric.update(torch.tensor([0.0, 1.0]), torch.tensor([5.0, 3.0]))
    >>> metric.update(torch.tensor([2.0]), torch.tensor([4.0]))
    >>> metric.compute().item()
    9.0
    """

    def __init__(
        self, knowledge: Any = None, *, n_quantiles: int | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        even_levels(n_quantiles)
        self.knowledge = None if knowledge is None else as_knowledge(knowledge)
        self.n_quantiles = n_quantiles
        self.add_state("preds_bits", [], dist_reduce_fx="cat")
        if self.knowledge is None:
            self.add_state("target_bits", [], dist_reduce_fx="cat")

    def update(self, preds: torch.Tensor, target: torch.Tensor | None = None) -> None:
        """Add a batch of any shape. NaN is ignored in each argument separately."""
        values = valid_values(to_numpy(preds, "preds"), "preds")
        if self.knowledge is None:
            if target is None:
                raise ValueError(
                    "SquaredWasserstein has nothing to compare with. Pass target to update, "
                    "or give the metric a knowledge."
                )
            self._append("target_bits", valid_values(to_numpy(target, "target"), "target"))
        self._append("preds_bits", values)

    def compute(self) -> torch.Tensor:
        preds = Pool([self._read("preds_bits")], self._ranks())
        if self.knowledge is None:
            other: Any = Pool([self._read("target_bits")], preds.ranks)
            empty = not (preds.counts[0] and other.counts[0])
        else:
            other, empty = [self.knowledge], not preds.counts[0]
        return self._scalar(
            np.nan if empty else pooled_wasserstein(preds, other, self.n_quantiles)[0]
        )
