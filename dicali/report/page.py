"""A study's findings, and the self-contained HTML page that shows them."""

import base64
import io
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from dicali.core.map import CalibrationMap
from dicali.report.figures import changes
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
    #: A curve along anything else, such as a rollout's leads, names that as its "axis".
    curves: list[dict[str, Any]] = field(default_factory=list)
    #: The picture beside the answer. For each panel, each method's change with its interval.
    changes: dict[str, Mapping[str, tuple[float, float, float]]] = field(default_factory=dict)
    #: Python that puts the recommended method to use.
    code: str = ""
    #: How the answer was arrived at, and what dicali warned of on the way.
    method: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: Other files for the folder, each with the function that saves it.
    files: dict[str, Callable[[Path], object]] = field(default_factory=dict)

    @cached_property
    def picture(self) -> Section | None:
        if not any(len(panel) > 1 for panel in self.changes.values()):
            return None
        return Section("changes", "The change in the test error", figure=changes(self.changes))

    @property
    def all_sections(self) -> list[Section]:
        return [self.picture, *self.sections] if self.picture else self.sections


def titled(section: Section, name: str | None) -> Section:
    """A section as that of one of several channels or networks, if it has such a name."""
    if name is None:
        return section
    return replace(section, key=file_name(name, section.key), title=f"{section.title} ({name})")


def file_name(*parts: str | None) -> str:
    """The parts that there are, joined into a name that is safe for a file."""
    return re.sub(r"[^\w.=-]", "_", "-".join(filter(None, parts)))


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
