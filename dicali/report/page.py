"""A study's findings, and the self-contained HTML page that shows them."""

import base64
import io
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from dicali.core.map import CalibrationMap
from dicali.report.tables import as_text
from dicali.version import __version__


@dataclass
class Section:
    """``key`` names the section's files and its W&B panel."""

    key: str
    title: str
    text: str = ""
    figure: Figure | None = None
    table: pd.DataFrame | None = None

    @cached_property
    def png(self) -> bytes:
        if self.figure is None:
            return b""
        image = io.BytesIO()
        self.figure.savefig(image, format="png", dpi=120)
        return image.getvalue()


@dataclass
class Findings:
    """Everything that a study reports."""

    title: str
    notes: list[str]
    #: One row for each method, seed and setting.
    results: pd.DataFrame
    #: The headline table.
    summary: pd.DataFrame
    sections: list[Section] = field(default_factory=list)
    maps: dict[str, CalibrationMap] = field(default_factory=dict)
    #: For a method with several settings, the one that stands for it.
    headline: dict[str, str] = field(default_factory=dict)
    #: What the report opens with.
    answer: list[str] = field(default_factory=list)
    #: For each training of a hybrid: its "method", the name of the "run", and its "epochs".
    curves: list[dict[str, Any]] = field(default_factory=list)


def side_by_side(each: dict[str, Findings], column: str) -> Findings:
    """One report of several, such as of networks or channels, whose names go in a first column."""
    sections = [
        replace(section, key=f"{_plain(name)}-{section.key}", title=f"{section.title} ({name})")
        for name, found in each.items()
        for section in found.sections
    ]
    summaries = [
        found.summary.assign(**{column: name})[[column, *found.summary.columns]]
        for name, found in each.items()
    ]
    return replace(
        next(iter(each.values())),
        results=pd.concat(
            [found.results.assign(**{column: name}) for name, found in each.items()],
            ignore_index=True,
        ),
        summary=pd.concat(summaries),
        sections=sections,
        answer=[sentence for found in each.values() for sentence in found.answer],
        maps={
            f"{method}-{_plain(name)}": fitted
            for name, found in each.items()
            for method, fitted in found.maps.items()
        },
    )


def _plain(name: str) -> str:
    """A name that is safe in a file's."""
    return re.sub(r"[^\w.-]", "_", name)


def render(findings: Findings, configuration: str) -> str:
    """The page, with every string escaped and every image inside it."""
    loader = jinja2.PackageLoader("dicali.report", "")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    helpers: dict[str, Any] = {
        "as_text": as_text,
        "encode": lambda image: base64.b64encode(image).decode(),
    }
    return environment.get_template("page.html").render(
        findings=findings, configuration=configuration, version=__version__, **helpers
    )
