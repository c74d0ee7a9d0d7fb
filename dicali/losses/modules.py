"""The losses. All have no units, and cost about one sort of the batch."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from dicali.core.discrepancy.stein import has_spikes
from dicali.core.inputs.alignment import aligned, broadcast, fit_shape
from dicali.core.inputs.arrays import to_numpy
from dicali.core.inputs.groups import Label, encode, in_order, label_array, look_up
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.mixture import Mixture
from dicali.core.knowledge.sources import as_knowledge_table
from dicali.losses.batch import widest
from dicali.losses.derivatives import WithGradient, curvature_of
from dicali.losses.measuring import Setting, UnknownGroupError, measure, measure_as_one_step
from dicali.support.aliases import Array, KnowledgeSource
from dicali.support.arguments import positive
from dicali.support.warning import warn


class DistributionLoss(nn.Module):
    """A discrepancy between a batch and the knowledge, averaged over groups by their weight.

    NaN is ignored, and so is a group with one value in the batch, or whose knowledge is all at
    a bound. An infinite value makes the loss and its gradient NaN, so that a gradient scaler skips
    the step. It has first and second derivatives.
    """

    bandwidth = 1.0

    def __init__(self, knowledge: KnowledgeSource) -> None:
        super().__init__()
        table = as_knowledge_table(knowledge)
        # Numbers first, and rising, so that a tensor of labels can be looked up by bisection.
        labels = in_order(table)
        self._rows = {label: row for row, label in enumerate(labels)}
        self._knowledge = [table[label] for label in labels]
        self._moments = np.array([(known.mean, known.std) for known in self._knowledge])
        kinds = np.array([self.kind_for(known) for known in self._knowledge])
        numbers = [label for label in labels if not isinstance(label, str | None)]
        # Not buffers, which a parent's .half() would round, and its checkpoints would hold.
        self._known = torch.tensor([*numbers, np.inf], dtype=torch.float64)
        self._tables = {}
        for kind in sorted(set(kinds.tolist())):
            moments = np.column_stack([self._moments, kinds == kind])
            measured = _TABLES[kind](self._knowledge)
            self._tables[kind] = [torch.from_numpy(moments), torch.from_numpy(measured)]
        self._on_device: dict[tuple[str, torch.device], list[Tensor]] = {}

    def kind_for(self, knowledge: Knowledge) -> str:
        """Which of ``MEASURES`` compares a group with this knowledge."""
        raise NotImplementedError

    @property
    def knowledge_table(self) -> dict[Label, Knowledge]:
        return dict(zip(self._rows, self._knowledge, strict=True))

    @property
    def variance(self) -> float:
        """The knowledge's variance, averaged over groups. Times this, the loss has MSE's units."""
        return float(np.square(self._moments[:, 1]).mean())

    @property
    def mean(self) -> float:
        return float(self._moments[:, 0].mean())

    def forward(
        self,
        preds: Tensor,
        groups: Array = None,
        weights: Array = None,
        *,
        lead_axis: int | None = None,
    ) -> Tensor:
        """``groups`` and ``weights`` broadcast against ``preds``. Each lead is measured apart."""
        values = preds.to(torch.promote_types(preds.dtype, torch.float32))
        if not values.numel():
            return values.sum()
        if groups is None:
            look_up(self._rows, [None], "knowledge")  # which refuses a knowledge by group
        labels, by_row = self._labels(groups, values)
        if weights is not None and not isinstance(weights, Tensor):
            weights = _from_host(to_numpy(aligned(weights, preds, "weights"), "weights"), values)
        weights = _fitted(weights, values, "weights")
        total = values.new_zeros(())
        for kind in self._tables:
            known, moments, table = self._tables_on(values.device, kind)
            if by_row:
                known = torch.arange(len(moments)).to(known)
            setting = Setting(
                labels=labels,
                weights=weights,
                apart=None if lead_axis is None else lead_axis % values.dim(),
                kind=kind,
                bandwidth=self.bandwidth,
                known=None if None in self._rows else known,
                moments=moments,
                table=table,
            )
            try:
                total = total + self._measured(values, setting)
            except UnknownGroupError:
                names, _ = encode(label_array(groups, preds))
                look_up(self._rows, names, "knowledge")  # whose error names the label
                raise
        return total

    def _measured(self, values: Tensor, setting: Setting) -> Tensor:
        """``measure``, with its derivatives handed to autograd."""
        fixed = values.detach()
        if torch.compiler.is_compiling():
            value, gradient = measure_as_one_step(fixed, *setting)
            # This is 0, and has that gradient.
            zero = (gradient.to(values.dtype) * (values - fixed).nan_to_num(0.0)).sum()
            return value.to(values.dtype) + zero
        value, gradient = measure(fixed, *setting)
        stds = self._moments[:, 1]
        curvature = curvature_of(
            gradient_at=lambda nearby: measure(nearby, *setting)[1],
            values=fixed,
            std=float(stds.min(initial=stds.max(), where=stds > 0)) or 1.0,
            diagonal=setting.kind == "wasserstein",
        )
        return value.to(values.dtype) + WithGradient.apply(values * 1, gradient, curvature)

    def __getstate__(self) -> dict[str, Any]:
        tensors = ("_known", "_tables", "_on_device")
        return {name: value for name, value in vars(self).items() if name not in tensors}

    def __setstate__(self, state: dict[str, Any]) -> None:
        DistributionLoss.__init__(self, dict(zip(state["_rows"], state["_knowledge"], strict=True)))
        rebuilt = ("_rows", "_knowledge", "_moments", "_known")
        super().__setstate__({key: value for key, value in state.items() if key not in rebuilt})
        if "_frequencies" in state:  # an MMD of version 0.2.0 kept these for its bandwidth
            self.bandwidth = float(1 / (12 * state["_frequencies"][0]))

    def _labels(self, groups: Array, preds: Tensor) -> tuple[Tensor | None, bool]:
        """The groups as numbers on the device, and whether those are the knowledges' rows."""
        if groups is None:
            return None, False
        if not isinstance(groups, Tensor):
            return _fitted(_rows_of(groups, preds, self._rows), preds, "groups"), True
        numbers = groups if groups.is_floating_point() else groups.to(widest(preds.device))
        return _fitted(numbers, preds, "groups"), False

    def _tables_on(self, device: torch.device, kind: str) -> list[Tensor]:
        tables = [self._known, *self._tables[kind]]
        if torch.compiler.is_compiling():
            return [table.to(device, widest(device)) for table in tables]
        if (kind, device) not in self._on_device:
            self._on_device[kind, device] = [table.to(device, widest(device)) for table in tables]
        return self._on_device[kind, device]


@torch.compiler.disable
def _rows_of(groups: Array, preds: Tensor, rows: dict[Label, int]) -> Tensor:
    """Each label's knowledge, or NaN. Where one serves all, any number that tells them apart."""
    names, codes = encode(label_array(groups, preds))
    numbers = range(len(names)) if None in rows else [rows.get(name, np.nan) for name in names]
    return _from_host(np.append(numbers, np.nan)[codes], preds)


@torch.compiler.disable
def _from_host(array: NDArray, preds: Tensor) -> Tensor:
    return torch.from_numpy(np.array(array, np.float64)).to(widest(preds.device))


def _fitted(given: Tensor | None, preds: Tensor, name: str) -> Tensor | None:
    """On the device of ``preds``, in a shape that broadcasts against them."""
    if given is None:
        return None
    shape = fit_shape(tuple(given.shape), tuple(preds.shape))
    if shape is None:
        broadcast(np.broadcast_to(0, given.shape), tuple(preds.shape), name)
    return given.detach().reshape(shape or ()).to(preds.device)


def _quantile_table(knowledge: list[Knowledge]) -> NDArray:
    return np.array([(known.table - known.mean) / (known.std or 1) for known in knowledge])


def _mixture_table(mixtures: list[NDArray]) -> NDArray:
    """Padded with components of no weight."""
    width = max(mixture.shape[1] for mixture in mixtures)
    weightless = np.array(Mixture(np.zeros(width), np.zeros(width), np.ones(width)))
    table = np.tile(weightless, (len(mixtures), 1, 1))
    for row, mixture in zip(table, mixtures, strict=True):
        row[:, : mixture.shape[1]] = mixture
    return table


def _with_point_masses(known: Knowledge) -> NDArray:
    """The standardised mixture, with a component of no width for what lies on each bound."""
    if known.interior is None or not known.std:
        return np.array(known.standard_mixture)
    rest = known.interior
    shares, means, stds = rest.standard_mixture
    masses = np.array(known.point_masses)
    bounds = [bound for bound, mass in zip(known.bounds, masses, strict=True) if mass]
    shares = np.append(shares * (1 - masses.sum()), masses[masses > 0])
    means = np.append(rest.mean + rest.std * means, np.array(bounds, float))
    stds = np.append(rest.std * stds, np.zeros(len(bounds)))
    return np.array([shares, (means - known.mean) / known.std, stds / known.std])


def _ksd_table(knowledge: list[Knowledge]) -> NDArray:
    return _mixture_table([np.array(known.standard_mixture) for known in knowledge])


def _mmd_table(knowledge: list[Knowledge]) -> NDArray:
    return _mixture_table([_with_point_masses(known) for known in knowledge])


_TABLES = {"wasserstein": _quantile_table, "ksd": _ksd_table, "mmd": _mmd_table}


class KSDLoss(DistributionLoss):
    """``ksd`` as a loss: ``loss(preds, groups=None, weights=None)``.

    No density describes dry days or counts, so a group whose knowledge has many takes the
    Wasserstein loss instead.

    >>> loss = KSDLoss(Knowledge.mixture([0.5, 0.5], [-0.8, 0.8], [0.6, 0.6]))
    >>> loss(torch.tensor([-1.5, -0.25, 0.5, 2.0]))
    tensor(-1.0037)
    """

    def __init__(self, knowledge: KnowledgeSource, *, bandwidth: float = 3.0) -> None:
        super().__init__(knowledge)
        self.bandwidth = positive("bandwidth", bandwidth)
        if any(map(has_spikes, self._knowledge)):
            warn(
                "The knowledge has tied values, such as dry days or counts, which no density "
                "describes, so KSDLoss takes the 2-WD² in those groups. Use the Wasserstein loss "
                "to have one measure for all."
            )

    def kind_for(self, knowledge: Knowledge) -> str:
        tied = has_spikes(knowledge) or max(knowledge.point_masses) >= 0.05
        return "wasserstein" if tied else "ksd"


class WassersteinLoss(DistributionLoss):
    """``squared_wasserstein`` over the knowledge's variance: ``loss(preds, groups, weights)``.

    >>> knowledge = Knowledge.normal(0, 2)
    >>> WassersteinLoss(knowledge)(knowledge.quantile(torch.tensor([0.25, 0.75])) + 1)
    tensor(0.2500)
    """

    def kind_for(self, knowledge: Knowledge) -> str:
        return "wasserstein"


class MMDLoss(DistributionLoss):
    """The unbiased squared maximum mean discrepancy: ``loss(preds, groups=None, weights=None)``.

    The kernel is Gaussian. The knowledge's side is in closed form, from its mixture and its point
    masses, so nothing is sampled.

    >>> MMDLoss(Knowledge.normal(0, 1))(torch.tensor([2.0, 3.0]))
    tensor(0.8492)
    """

    def __init__(self, knowledge: KnowledgeSource, *, bandwidth: float = 1.0) -> None:
        super().__init__(knowledge)
        self.bandwidth = positive("bandwidth", bandwidth)

    def kind_for(self, knowledge: Knowledge) -> str:
        return "mmd"


#: The discrepancies that the hybrid losses and the comparisons know by name.
DISCREPANCIES: dict[str, type[DistributionLoss]] = {
    "ksd": KSDLoss,
    "wasserstein": WassersteinLoss,
    "mmd": MMDLoss,
}
