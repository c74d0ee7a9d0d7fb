"""A report's opening answer: which method won, by how much, and whether that is beyond chance."""

import numpy as np
import pandas as pd

from dicali.report.tables import HEADINGS, number


def verdict(results: pd.DataFrame, baseline: str = "raw", prefix: str = "") -> list[str]:
    """A sentence on each score, from one row for each method and seed."""
    sentences = (winner(results, score, baseline) for score in ("mse", "w2sq"))
    return [f"{prefix}, {sentence}" if prefix else sentence for sentence in sentences if sentence]


def winner(results: pd.DataFrame, score: str, baseline: str) -> str:
    """A sentence on the method of the lowest ``score``, or nothing if there is no rival."""
    by_method = results.groupby("method", sort=False)[score]
    means = by_method.agg(pd.Series.mean, skipna=False).dropna().sort_values(kind="stable")
    if len(means) < 2:
        return ""
    best, second = means.index[:2]
    text = f"{best} has the lowest {HEADINGS[score]}, {number(means[best])}"
    if best != baseline and means.get(baseline, 0) > 0:
        text += f", which is {1 - means[best] / means[baseline]:.0%} below {baseline}"
    lead = means[second] - means[best]
    spread = by_method.std()[[best, second]].max()
    text += f"; its lead over {second}, {number(lead)}, "
    if np.isnan(spread):
        return text + "is from one seed, and may be chance."
    relation = "exceeds" if lead > spread else "is within"
    return text + f"{relation} the standard deviation over seeds, {number(spread)}."
