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
from dicali.support.axes import broadcasts_to
from dicali.support.warning import warn

#: The KSD keeps up to this many numbers on a device, and then summarises them on the host.
_MAX_WAITING = 2**22


def _rows_on_device(values: Array, weights: Array) -> torch.Tensor | None:
    """The values as float64 on their own device, flat, or in rows with their weights.

    It is None where nothing is saved by that, or where only the host can read the weights.
    """
    if not torch.is_tensor(values) or values.device.type in ("cpu", "mps"):
        return None
    if not values.is_floating_point() or hasattr(values, "get_mask"):
        return None
    flat = values.detach().to(torch.float64, copy=True).reshape(-1)
    if weights is None:
        return flat
    if not torch.is_tensor(weights) or weights.dim() != values.dim():
        return None
    if not broadcasts_to(weights.shape, values.shape):
        return None
    return torch.stack([flat, weights.detach().to(flat).expand(values.shape).reshape(-1)], dim=1)


def _rows(values: Array, weights: Array, name: str) -> NDArray | torch.Tensor:
    """As ``_rows_on_device``, or else on the host, where they are checked at once."""
    rows = _rows_on_device(values, weights)
    if rows is not None:
        return rows
    valid, counts, _ = ValidValues.of(values, weights, name, partial=True)
    return valid if counts is None else np.column_stack([valid, counts])


def _stay_local(state: torch.Tensor, group: object = None) -> list[torch.Tensor]:
    return [state]


class _PooledMetric(Metric):
    """A metric whose state never leaves its process: ``compute`` shares only what it must.

    States are lists of float64 arrays viewed as int64, which a parent's ``.half()`` leaves
    alone, a device without float64 can hold, and an empty rank cannot mistype. A batch
    on a GPU stays there, and is checked, like any other, when it comes to the host.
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

    def _append(self, name: str, values: NDArray | torch.Tensor) -> None:
        if isinstance(values, np.ndarray):
            values = torch.from_numpy(values.astype(np.float64))
        getattr(self, name).append(values.reshape(-1).view(torch.int64))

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

    The state is a few hundred numbers, however many values there are, and up to 32 MB of
    batches that wait on a GPU. The result is NaN until there are two values,
    since KSD is a mean over pairs.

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
        self.knowledge = as_knowledge(knowledge)
        self.bandwidth = positive("bandwidth", bandwidth)
        self.knowledge.require_density()
        warn_of_spikes([self.knowledge])
        # MetricCollection merges metrics whose states have the same names and similar values.
        # These sums depend on the configuration, so their name does too.
        setting = repr((self.knowledge.to_dict(), self.bandwidth))
        self._state = f"boxes_{hashlib.sha256(setting.encode()).hexdigest()[:16]}"
        self.add_state(self._state, [], dist_reduce_fx="cat")
        self.add_state(self._waiting, [], dist_reduce_fx="cat")

    @property
    def _waiting(self) -> str:
        """The name of the state that has the values and weights which are still on a device."""
        return self._state.replace("boxes_", "waiting_")

    @torch.compiler.disable
    def update(
        self, preds: torch.Tensor, target: torch.Tensor | None = None, weights: Array = None
    ) -> None:
        """Add a batch of any shape. ``target`` is unused, and lets a collection pass one."""
        rows = _rows_on_device(preds, weights)
        if rows is None:
            self._append(self._state, self._boxes_of(preds, weights))
        else:
            if rows.dim() == 1:
                rows = torch.stack([rows, torch.ones_like(rows)], dim=1)
            self._append(self._waiting, rows)
        self._compact()

    def _boxes_of(self, preds: Array, weights: Array) -> NDArray:
        values, weights, _ = ValidValues.of(preds, weights, partial=True)
        if weights is not None and summary_of(weights).are_large():
            warn(
                "weights are large, and the KSD reads them as numbers of repeats. If they are "
                "areas or lengths of time, divide them by their mean over the whole data set."
            )
        return box_table(values, weights, self.knowledge, self.bandwidth)

    def _all_boxes(self) -> NDArray:
        values, weights = self._read(self._waiting).reshape(-1, 2).T
        tables = [self._read(self._state)]
        if values.size:
            tables.append(self._boxes_of(values, weights).ravel())
        return boxes.merge(tables)

    def _reduce_states(self, incoming_state: dict[str, Any]) -> None:
        super()._reduce_states(incoming_state)  # forward joins the batch's list to the epoch's
        self._compact()

    def _compact(self) -> None:
        waiting = getattr(self, self._waiting)
        if waiting and sum(batch.numel() for batch in waiting) < _MAX_WAITING:
            return
        merged = self._all_boxes()
        waiting.clear()
        getattr(self, self._state).clear()
        self._append(self._state, merged)

    @torch.compiler.disable
    def compute(self) -> torch.Tensor:
        table = boxes.merge(self._processes().gather(self._all_boxes().ravel()))
        return self._scalar(statistic(table, self.bandwidth))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        for key in [key for key in state_dict if key.startswith(f"{prefix}sums_")]:
            state_dict[prefix + self._state] = list(map(_from_unweighted, state_dict.pop(key)))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self._state.startswith("sums_"):
            old = self._state
            self._state = self._state.replace("sums_", "boxes_")
            self.add_state(self._state, [], dist_reduce_fx="cat", persistent=self._persistent[old])
            getattr(self, self._state).extend(map(_from_unweighted, vars(self).pop(old)))
            del self._defaults[old], self._persistent[old], self._reductions[old]
        if self._waiting not in self._defaults:
            self.add_state(self._waiting, [], dist_reduce_fx="cat")


def _from_unweighted(state: torch.Tensor) -> torch.Tensor:
    """A state named ``sums_…``, whose rows have a box's number and no count of self-pairs."""
    rows = state.view(torch.float64).reshape(-1, boxes.SUMS - 1 + boxes.TERMS)
    numbers, counts, sums = rows.tensor_split([1, 2], dim=1)
    return torch.cat([2 * numbers, counts, counts, sums], dim=1).reshape(-1).view(torch.int64)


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
        sides = ["preds", "target"] if self.knowledge is None else ["preds"]
        for side in sides:
            self.add_state(f"{side}_bits", [], dist_reduce_fx="cat")
            self.add_state(f"{side}_weighted_bits", [], dist_reduce_fx="cat")

    @torch.compiler.disable
    def update(
        self, preds: torch.Tensor, target: torch.Tensor | None = None, weights: Array = None
    ) -> None:
        """Add a batch of any shape. NaN is ignored in each argument separately.

        A ``target`` in the shape of ``preds`` takes the same ``weights``.
        """
        if self.knowledge is None and target is None:
            raise ValueError(
                "SquaredWasserstein has nothing to compare with. Pass target to update, "
                "or give the metric a knowledge."
            )
        batch = {"preds": _rows(preds, weights, "preds")}
        if self.knowledge is None:
            is_alike = torch.is_tensor(target) and target.shape == getattr(preds, "shape", None)
            shared = weights if is_alike else weights_of_target(weights, preds, target)
            batch["target"] = _rows(target, shared, "target")
        for side, rows in batch.items():
            self._append(f"{side}_bits" if rows.ndim == 1 else f"{side}_weighted_bits", rows)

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
        all_weights = np.append(np.ones(plain.size), weights) if values.size else None
        valid = ValidValues.of(np.append(plain, values), all_weights, side, partial=True)
        return Pool.of(valid.values, weights=valid.weights, processes=self._processes())
