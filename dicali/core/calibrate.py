"""``calibrate``: the algorithm on an array of predictions."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicali.core.algorithm import Trace, fit_pool, warn_skipped
from dicali.core.knowledge.sources import KnowledgeTable, as_knowledge_table
from dicali.core.map import CalibrationMap, map_groups
from dicali.core.options import Options, parse_options
from dicali.core.samples.arrays import like, require_values, to_numpy
from dicali.core.samples.groups import Index, Label, in_order, look_up, split
from dicali.core.samples.pool import Pool
from dicali.core.samples.ranks import ONE_PROCESS, Ranks


@dataclass(frozen=True, eq=False)
class Calibration:
    """The result of ``calibrate``.

    Attributes:
        values: The calibrated predictions, in the shape and kind of the input.
        normalized: The predictions after normalisation alone, likewise.
        map: The whole calibration as a function, for new predictions.
        history: A ``Trace`` for each group. Without groups, its one key is None.
    """

    values: Any = field(repr=False)
    normalized: Any = field(repr=False)
    map: CalibrationMap
    history: dict[Label, Trace]

    @property
    def strength(self) -> float | dict[Label, float]:
        """The share of the move that was applied: a number, or one for each group."""
        strengths = {label: trace.strength for label, trace in self.history.items()}
        return strengths.get(None, strengths)


def calibrate(preds: Any, knowledge: Any, *, groups: Any = None, **options: Any) -> Calibration:
    """Move predictions toward a known distribution, keeping their order.

    The steps are normalise, descend the KSD, transport, skill and strength; the last three do
    nothing by default. It costs about one sort, needs no labels, and passes no gradients.

    Args:
        preds: A tensor or an array of any shape. NaN is ignored and stays NaN.
        knowledge: A ``Knowledge``, samples, a torch or SciPy distribution, a fitted
            ``GaussianMixture``, a saved file's path, or a mapping from group to any of these.
        groups: Numbers or strings that broadcast against ``preds``. Each group is calibrated
            on its own.
        **options: See ``Options``.

    >>> from dicali import Knowledge
    >>> preds = np.random.default_rng(0).uniform(size=1000)
    >>> result = calibrate(preds, Knowledge.normal(360, 40))
    >>> round(result.values.mean()), result.history[None].stop_reason
    (360, 'patience')
    """
    settings = parse_options(**options)
    values = to_numpy(preds, "preds")
    result = calibrate_members(
        values, split(values, groups), as_knowledge_table(knowledge), settings
    )
    calibrated, normalized = like(result.values, preds), like(result.normalized, preds)
    return Calibration(calibrated, normalized, result.map, result.history)


def calibrate_members(
    values: NDArray,
    members: dict[Label, Index],
    knowledge: KnowledgeTable,
    options: Options,
    ranks: Ranks = ONE_PROCESS,
    positions: NDArray | None = None,
) -> Calibration:
    """Calibrate this process's values against the pool of all processes."""
    members = shared_members(members, ranks)
    require_values(len(members), "preds")
    known = look_up(knowledge, members, "knowledge")
    places = None if positions is None else parts(positions, members.values())
    fits = fit_pool(Pool(parts(values, members.values()), ranks, places), known, options)
    warn_skipped(sum(fit.skipped for fit in fits), len(fits))
    return Calibration(
        map_groups(values, members, [fit.curve for fit in fits]),
        map_groups(values, members, [fit.normaliser for fit in fits]),
        CalibrationMap({label: fit.curve for label, fit in zip(members, fits, strict=True)}),
        {label: fit.trace for label, fit in zip(members, fits, strict=True)},
    )


def shared_members(members: dict[Label, Index], ranks: Ranks) -> dict[Label, Index]:
    """``members`` for every group that any process holds, in one agreed order."""
    labels = in_order({label for held in ranks.gather(list(members)) for label in held})
    return {label: members.get(label, np.empty(0, dtype=np.intp)) for label in labels}


def parts(values: NDArray, indices: Iterable[Index]) -> list[NDArray]:
    flat = values.reshape(-1)
    return [flat[index] for index in indices]
