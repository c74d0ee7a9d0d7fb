"""``calibrate``: the algorithm on an array of predictions."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

from numpy.typing import NDArray

from dicali.core.algorithm import calibrate_group, normalised
from dicali.core.caveats import Caveats
from dicali.core.fit import Fit, Trace
from dicali.core.group import Group, summarise
from dicali.core.inputs.arrays import like, require_values, to_numpy
from dicali.core.inputs.fill import warn_of_fill
from dicali.core.inputs.groups import Index, Label, label_array, look_up, parts, split
from dicali.core.inputs.weights import as_weights
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.sources import KnowledgeTable, as_knowledge_table
from dicali.core.map import CalibrationMap, map_groups
from dicali.core.options import Options, parse_options
from dicali.support.threads import in_parallel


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


def calibrate(
    preds: Any, knowledge: Any, *, groups: Any = None, weights: Any = None, **options: Any
) -> Calibration:
    """Move predictions toward a known distribution, keeping their order.

    The steps are normalise, descend the KSD, transport, skill and strength; the last three do
    nothing by default. Where the knowledge has a point mass at a bound, as rain has at zero, that
    share of the predictions goes to the bound. It costs about one sort, needs no labels, and
    passes no gradients.

    Args:
        preds: A tensor or an array of any shape. NaN is ignored and stays NaN.
        knowledge: A ``Knowledge``, samples, a torch or SciPy distribution, a fitted
            ``GaussianMixture``, a saved file's path, or a mapping from group to any of these.
        groups: Numbers or strings that broadcast against ``preds``. Each group is calibrated
            on its own. A DataArray or a Series is matched to ``preds`` by name and index.
        weights: How much each prediction counts, such as its cell's area; likewise matched. A
            whole number counts as that many repeats. A value of no weight is still calibrated.
        **options: See ``Options``.

    >>> import numpy as np
    >>> preds = np.random.default_rng(0).uniform(size=1000)
    >>> result = calibrate(preds, Knowledge.normal(360, 40))
    >>> round(result.values.mean()), result.history[None].stop_reason
    (360, 'patience')
    """
    settings = parse_options(**options)
    values = to_numpy(preds, "preds")
    warn_of_fill(values, "preds")
    members = split(values, label_array(groups, preds))
    weights = as_weights(weights, preds, values)
    result = calibrate_members(values, members, as_knowledge_table(knowledge), settings, weights)
    calibrated, normalized = like(result.values, preds), like(result.normalized, preds)
    return Calibration(calibrated, normalized, result.map, result.history)


def calibrate_members(
    values: NDArray,
    members: dict[Label, Index],
    knowledge: KnowledgeTable,
    options: Options,
    weights: NDArray | None = None,
) -> Calibration:
    """``calibrate`` on an array whose groups have been found."""
    require_values(len(members), "preds")
    known = look_up(knowledge, members, "knowledge")
    groups = summarise(
        parts(values, members), known, options, None if weights is None else parts(weights, members)
    )
    fits = dict(zip(members, calibrate_groups(groups, options), strict=True))
    Caveats.of(groups, fits.values(), options).warn()
    return Calibration(
        map_groups(values, members, [fit.curve for fit in fits.values()]),
        map_groups(
            values, members, [partial(normalised, group=g, options=options) for g in groups]
        ),
        CalibrationMap({label: fit.curve for label, fit in fits.items()}),
        {label: fit.trace for label, fit in fits.items()},
    )


def calibrate_groups(groups: Sequence[Group], options: Options, record: bool = True) -> list[Fit]:
    """Fit each group, on several threads if there is a descent to share out."""
    fit = partial(calibrate_group, options=options, record=record)
    return in_parallel(fit, groups, at_most=len(groups) // 4 if options.max_steps else 1)


@cache
def load_compiled_code() -> None:
    """Compile the loops, or read them from the cache, by calibrating a few values."""
    calibrate(range(9), Knowledge.normal(0, 1), max_steps=1)
