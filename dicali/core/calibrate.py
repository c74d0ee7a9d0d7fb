"""``calibrate``: the algorithm on an array of predictions."""

from dataclasses import dataclass, field
from functools import cache
from typing import Any

from dicali.core.blocks import fit_pool, pool_with_sizes
from dicali.core.fit import Trace
from dicali.core.inputs.arrays import like, require_values, to_numpy
from dicali.core.inputs.fill import warn_of_fill
from dicali.core.inputs.groups import Label, label_array, look_up, number_groups
from dicali.core.inputs.weights import as_weights
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.sources import as_knowledge_table
from dicali.core.map import CalibrationMap
from dicali.core.options import parse_options
from dicali.core.samples.grouped_values import Columns
from dicali.support.aliases import Array, KnowledgeSource


@dataclass(frozen=True, eq=False)
class Calibration:
    """The result of ``calibrate``.

    Attributes:
        values: The calibrated predictions, in the shape and kind of the input.
        normalized: The predictions after normalisation alone, likewise.
        map: The whole calibration as a function, for new predictions.
        history: A ``Trace`` for each group. Without groups, its one key is None.
    """

    values: Array = field(repr=False)
    normalized: Array = field(repr=False)
    map: CalibrationMap
    history: dict[Label, Trace]

    @property
    def strength(self) -> float | dict[Label, float]:
        """The share of the move that was applied: a number, or one for each group."""
        strengths = {label: trace.strength for label, trace in self.history.items()}
        return strengths.get(None, strengths)


def calibrate(
    preds: Array,
    knowledge: KnowledgeSource,
    *,
    groups: Array = None,
    weights: Array = None,
    **options: Any,
) -> Calibration:
    """Move predictions toward a known distribution, keeping their order.

    The steps are normalise, descend the KSD, transport, skill and strength; the last three do
    nothing by default. Where the knowledge has a point mass at a bound, as rain has at zero, that
    share of the predictions goes to the bound. A quantity that is never negative in either input
    stays so: where normalising would overshoot, it follows the quantiles. It costs about one sort,
    needs no labels, and passes no gradients.

    Args:
        preds: A tensor or an array of any shape. NaN is ignored and stays NaN.
        knowledge: A ``Knowledge``, samples, a torch or SciPy distribution, a fitted
            ``GaussianMixture``, a saved file's path, or a mapping from group to any of these.
        groups: Numbers or strings that broadcast against ``preds``. Each group is calibrated
            on its own. A DataArray or a Series is matched to ``preds`` by name and index.
        weights: How much each prediction counts, such as its cell's area; likewise matched.
            Small whole numbers count as repeats. A value of no weight is still calibrated.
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
    labels, codes = number_groups(values, label_array(groups, preds))
    columns = Columns(values, codes, as_weights(weights, preds, values))
    table = as_knowledge_table(knowledge)
    require_values(len(labels), "preds")
    known = look_up(table, labels, "knowledge")

    fits = fit_pool(*pool_with_sizes(columns, len(labels), settings), known, settings)
    fits.caveats.warn()
    return Calibration(
        like(fits.curves(values, codes), preds),
        like(fits.normalising(values, codes), preds),
        CalibrationMap.of(labels, fits.curves),
        dict(zip(labels, fits.traces.by_group(), strict=True)),
    )


@cache
def load_compiled_code() -> None:
    """Compile the loops, or read them from the cache, by calibrating a few values."""
    calibrate(range(9), Knowledge.normal(0, 1), max_steps=1)
