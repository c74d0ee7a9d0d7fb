"""The trade-off between error and distribution, as the options vary."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray
from sklearn.isotonic import IsotonicRegression

from dicali.core.calibrate import calibrate
from dicali.core.discrepancy.scores import Pairs, errors
from dicali.core.inputs.arrays import require_values, to_numpy
from dicali.core.inputs.groups import label_array, split
from dicali.core.knowledge.sources import as_knowledge_table
from dicali.core.options import parse_options
from dicali.report.figures import PALETTE, canvas, distance_scale
from dicali.support.aliases import Array, KnowledgeSource

_SWEEPS: dict[str, list[Any]] = {
    "strength": [0.0, 0.25, 0.5, 0.75, 1.0, "auto"],
    "transport": [0.0, 0.25, 0.5, 0.75, 1.0],
    "skill": [0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0],
}


@dataclass(frozen=True, eq=False)
class Frontier:
    """``table`` has the columns option, value, mse and w2sq; ``figure()`` plots it."""

    table: pd.DataFrame

    def figure(self) -> Figure:
        """MSE against 2-WD², with a line for each option."""
        figure, axes = canvas()
        rows = self.table
        for colour, option in zip(PALETTE, _SWEEPS, strict=False):
            line = rows[(rows.option == option) & (rows.value != "auto")]
            axes.plot(line.w2sq, line.mse, "o-", color=colour, markersize=4, label=option)
            end = line.iloc[-1 if option == "transport" else 0]
            axes.annotate(f" {option} {end.value:g}", (end.w2sq, end.mse), color=colour, fontsize=8)
        auto = rows[rows.value == "auto"]
        floor = rows[rows.option == "isotonic"]
        axes.plot(auto.w2sq, auto.mse, "*", color="black", markersize=10, label='strength "auto"')
        span = (rows.w2sq.min(), rows.w2sq.max())
        axes.plot(span, [floor.mse.item()] * 2, ":", color="grey", label="isotonic floor")
        distance_scale(axes, rows.w2sq)
        axes.set(xlabel="2-WD²", ylabel="MSE")
        axes.legend(frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
        return figure


def frontier(
    preds: Array, target: Array, knowledge: KnowledgeSource, *, groups: Array = None, **options: Any
) -> Frontier:
    """MSE against 2-WD² on labelled held-out data, as strength, transport and skill each vary.

    The row "isotonic" is the isotonic regression on these very labels: no monotone map has a
    lower MSE. Below some MSE the distribution must get worse (Freirich, Michaeli and Meir 2021).
    Scores are taken within groups and averaged by size.

    >>> from dicali import Knowledge
    >>> truth, noise = np.random.default_rng(0).normal(size=(2, 500))
    >>> table = frontier(truth + noise, truth, Knowledge.normal(0, 1)).table
    >>> table.option[table.mse.idxmin()]
    'isotonic'
    """
    settings = parse_options(**options)
    pairs = Pairs.of(preds, target, groups)
    values = to_numpy(preds, "preds")
    require_values(len(pairs.labels), "The pairing of preds and target")
    known = as_knowledge_table(knowledge)
    labels = label_array(groups, preds)

    def scored(calibrated: NDArray) -> list[float]:
        scores = errors(calibrated, pairs.target, labels)
        return [scores["mse"], scores["w2sq"]]

    rows = []
    for option, sweep in _SWEEPS.items():
        for value in sweep:
            result = calibrate(values, known, groups=labels, **asdict(settings) | {option: value})
            rows.append([option, value, *scored(result.values)])
    isotonic = np.full(values.size, np.nan)
    for index in split(pairs.preds, labels).values():
        isotonic[index] = _isotonic(values.ravel()[index], pairs.target.ravel()[index])
    rows.append(["isotonic", np.nan, *scored(isotonic.reshape(values.shape))])
    return Frontier(pd.DataFrame(rows, columns=["option", "value", "mse", "w2sq"]))


def _isotonic(preds: NDArray, target: NDArray) -> NDArray:
    # On ranks, because scikit-learn treats values closer than 1e-15 as one.
    ranks = np.unique(preds, return_inverse=True)[1].astype(np.float64)
    return IsotonicRegression().fit_transform(ranks, target.astype(np.float64))
