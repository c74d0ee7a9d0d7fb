"""KSD and 2-WD² as torchmetrics, exact over any batches and any number of processes."""

import hashlib
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torchmetrics import Metric

from dicali.core.discrepancy import boxes
from dicali.core.discrepancy.stein import box_table, statistic, warn_of_spikes
from dicali.core.discrepancy.wasserstein import even_levels, pooled_wasserstein
from dicali.core.inputs.weights import ValidValues, weights_of_target
from dicali.core.knowledge.sources import as_knowledge
from dicali.core.samples.pool import Pool
from dicali.core.samples.processes import ONE_PROCESS, Processes
from dicali.core.samples.repeats import summary_of
from dicali.core.samples.torch_processes import current_processes
from dicali.support.aliases import Array, KnowledgeSource
from dicali.support.arguments import positive
from dicali.support.warning import warn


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

    @torch.compiler.disable
    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return super().forward(*args, **kwargs)

    def _processes(self) -> Processes:
        return current_processes(self.process_group) if self._is_synced else ONE_PROCESS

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

    def __init__(
        self, knowledge: KnowledgeSource, *, bandwidth: float = 3.0, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.knowledge, self.bandwidth = as_knowledge(knowledge), positive("bandwidth", bandwidth)
        self.knowledge.require_density()
        warn_of_spikes([self.knowledge])
        # MetricCollection merges metrics whose states have the same names and similar values.
        # These sums depend on the configuration, so their name does too.
        setting = repr((self.knowledge.to_dict(), self.bandwidth))
        self._state = f"boxes_{hashlib.sha256(setting.encode()).hexdigest()[:16]}"
        self.add_state(self._state, [], dist_reduce_fx="cat")

    @torch.compiler.disable
    def update(
        self, preds: torch.Tensor, target: torch.Tensor | None = None, weights: Array = None
    ) -> None:
        """Add a batch of any shape. ``target`` is unused, and lets a collection pass one."""
        values, weights, _ = ValidValues.of(preds, weights, partial=True)
        if weights is not None and summary_of(weights).are_large():
            warn(
                "weights are large, and the KSD reads them as numbers of repeats. If they are "
                "areas or lengths of time, divide them by their mean over the whole data set."
            )
        self._append(self._state, box_table(values, weights, self.knowledge, self.bandwidth))
        self._compact()

    def _reduce_states(self, incoming_state: dict[str, Any]) -> None:
        super()._reduce_states(incoming_state)  # forward joins the batch's list to the epoch's
        self._compact()

    def _compact(self) -> None:
        merged = boxes.merge([self._read(self._state)])
        getattr(self, self._state).clear()
        self._append(self._state, merged)

    @torch.compiler.disable
    def compute(self) -> torch.Tensor:
        table = boxes.merge(self._processes().gather(self._read(self._state)))
        return self._scalar(statistic(table, self.bandwidth))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        for key in [key for key in state_dict if key.startswith(f"{prefix}sums_")]:
            state_dict[prefix + self._state] = list(map(_from_unweighted, state_dict.pop(key)))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self._state.startswith("sums_"):
            old, self._state = self._state, self._state.replace("sums_", "boxes_")
            self.add_state(self._state, [], dist_reduce_fx="cat", persistent=self._persistent[old])
            getattr(self, self._state).extend(map(_from_unweighted, vars(self).pop(old)))
            del self._defaults[old], self._persistent[old], self._reductions[old]


def _from_unweighted(state: torch.Tensor) -> torch.Tensor:
    """A state named ``sums_…``, whose rows have a box's number and no count of self-pairs."""
    rows = state.view(torch.float64).reshape(-1, boxes.SUMS - 1 + boxes.TERMS)
    return torch.cat([2 * rows[:, :1], rows[:, 1:2], rows[:, 1:]], 1).reshape(-1).view(torch.int64)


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
        self, knowledge: KnowledgeSource = None, *, n_quantiles: int | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        even_levels(n_quantiles)
        self.knowledge = None if knowledge is None else as_knowledge(knowledge)
        self.n_quantiles = n_quantiles
        for side in ("preds", "target")[: 2 if self.knowledge is None else 1]:
            self.add_state(f"{side}_bits", [], dist_reduce_fx="cat")
            self.add_state(f"{side}_weighted_bits", [], dist_reduce_fx="cat")

    @torch.compiler.disable
    def update(
        self, preds: torch.Tensor, target: torch.Tensor | None = None, weights: Array = None
    ) -> None:
        """Add a batch of any shape. NaN is ignored in each argument separately.

        A ``target`` in the shape of ``preds`` takes the same ``weights``.
        """
        batch = {"preds": ValidValues.of(preds, weights, partial=True)}
        if self.knowledge is None:
            if target is None:
                raise ValueError(
                    "SquaredWasserstein has nothing to compare with. Pass target to update, "
                    "or give the metric a knowledge."
                )
            shared = weights_of_target(weights, preds, target)
            batch["target"] = ValidValues.of(target, shared, "target", partial=True)
        for side, (values, own, _) in batch.items():
            if own is None:
                self._append(f"{side}_bits", values)
            else:
                self._append(f"{side}_weighted_bits", np.column_stack([values, own]))

    @torch.compiler.disable
    def compute(self) -> torch.Tensor:
        preds = self._pool("preds")
        other: Any = self._pool("target") if self.knowledge is None else self.knowledge.stack
        if not preds.counts[0] or (self.knowledge is None and not other.counts[0]):
            return self._scalar(np.nan)
        return self._scalar(pooled_wasserstein(preds, other, self.n_quantiles)[0])

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for side in ("preds", "target"):  # a pickle may be from before there were weights
            if f"{side}_bits" in state and f"{side}_weighted_bits" not in state:
                self.add_state(f"{side}_weighted_bits", [], dist_reduce_fx="cat")

    def _pool(self, side: str) -> Pool:
        plain = self._read(f"{side}_bits")
        values, weights = self._read(f"{side}_weighted_bits").reshape(-1, 2).T
        if not values.size:
            return Pool.of(plain, processes=self._processes())
        weights = np.append(np.ones(plain.size), weights)
        return Pool.of(np.append(plain, values), weights=weights, processes=self._processes())
