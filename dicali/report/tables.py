"""Tables of results, for the terminal and the page."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

HEADINGS = {
    "mse": "MSE",
    "crps": "CRPS",
    "w2sq": "2-WD²",
    "w2sq_by_group": "2-WD² by group",
    "spectrum_error": "spectrum",
}


def number(value: object) -> str:
    """Three significant figures, without an exponent where a person would write none."""
    if not isinstance(value, float | np.floating):
        return str(value)
    if np.isnan(value):
        return "–"
    return f"{value:.0f}" if 99.95 <= abs(float(value)) < 1e7 else f"{value:#.3g}"


def mean_and_spread(values: pd.Series) -> str:
    mean = number(float(values.mean()))
    return f"{mean} ± {number(float(values.std()))}" if values.count() > 1 else mean


def summarise(results: pd.DataFrame, by: Sequence[str], scores: Sequence[str]) -> pd.DataFrame:
    """Mean ± standard deviation over the rows that share ``by``, in their first order."""
    grouped = results.groupby(list(by), sort=False, dropna=False)[list(scores)]
    return grouped.agg(mean_and_spread).reset_index()


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    return table.map(number).rename(columns=HEADINGS)


def print_table(table: pd.DataFrame, title: str = "") -> None:
    """Print a table whole, however narrow the terminal is."""
    text = as_text(table)
    shown = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for column in text.columns:
        words = column in ("network", "channel", "method", "setting", "verdict", "cost")
        shown.add_column(Text(str(column)), justify="left" if words else "right")
    for row in text.itertuples(index=False):
        shown.add_row(*map(Text, row))  # Text, so that brackets are not read as markup
    console = Console()
    console.width = max(console.width, Console(width=400).measure(shown).maximum)
    console.print(Text(title, style="bold"), shown)
