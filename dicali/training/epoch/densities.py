"""The picture of a calibration: densities before and after, beside the knowledge."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.groups import Index, Label, look_up, parts
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.sources import KnowledgeTable
from dicali.core.knowledge.stack import TABLE_LEVELS
from dicali.core.samples.grouped_values import ranges
from dicali.core.samples.pool import Pool
from dicali.core.samples.processes import ONE_PROCESS, Processes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = {
    "raw": "#D55E00",
    "normalized": "#E69F00",
    "calibrated": "#0072B2",
    "target": "#000000",
    "knowledge": "#C8CDD2",
}


@dataclass(frozen=True)
class Densities:
    """Histograms on shared bins."""

    edges: NDArray
    heights: dict[str, NDArray]

    @classmethod
    def of(
        cls,
        samples: Mapping[str, NDArray],
        knowledge: Sequence[tuple[Knowledge, float]] = (),
        processes: Processes = ONE_PROCESS,
        bins: int = 40,
    ) -> "Densities":
        """``knowledge`` pairs each group's knowledge with this process's count of its values."""
        finite = {
            name: values[np.isfinite(values)].astype(np.float64) for name, values in samples.items()
        }
        ends = [np.quantile(values, [0.001, 0.999]) for values in finite.values() if values.size]
        ends = [end for held in processes.gather(ends) for end in held]
        edges = np.histogram_bin_edges(np.ravel(ends), bins)

        counts = {"knowledge": np.zeros(bins)}
        sizes = {"knowledge": 0.0}
        for known, size in knowledge:
            counts["knowledge"] += size * np.diff(_below(known, edges))
            sizes["knowledge"] += size
        for name, values in finite.items():
            counts[name], _ = np.histogram(values, edges)
            sizes[name] = values.size
        heights = {}
        for name in counts:
            *totals, size = processes.sum(np.append(counts[name], sizes[name]).astype(np.float64))
            if size:
                heights[name] = np.array(totals) / size / np.diff(edges)
        return cls(edges, heights)

    def draw(self, axes: "Axes") -> None:
        """Draw the knowledge as an area, the targets dashed, and each stage as a line."""
        centres = (self.edges[1:] + self.edges[:-1]) / 2
        for name, height in self.heights.items():
            style: dict[str, Any] = {"label": name, "color": COLOURS.get(name)}
            if name == "knowledge":
                axes.fill_between(centres, height, linewidth=0, **style)
            elif name == "target":
                axes.plot(centres, height, linewidth=1, linestyle="--", **style)
            else:
                axes.plot(centres, height, linewidth=1.2 if name == "normalized" else 2, **style)
        axes.set(ylim=(0, None), yticks=[])
        axes.spines[["top", "right", "left"]].set_visible(False)

    def figure(self, title: str = "", label: str = "value") -> "Figure":
        """The densities as a figure of their own."""
        from matplotlib.figure import Figure  # not pyplot, which keeps global state

        figure = Figure(figsize=(7, 3.4), layout="constrained")
        axes = figure.subplots()
        self.draw(axes)
        axes.set_title(title, parse_math=False)
        axes.set_xlabel(label, parse_math=False)
        axes.set_ylabel("density")
        axes.legend(frameon=False)
        return figure


def even_sample(pool: Pool) -> tuple[NDArray, NDArray]:
    """This process's part of about 50,000 values that stand for a pool, and each one's group."""
    weights = pool.local_weight * pool.units
    counts = np.ceil(50_000 * weights / ((pool.weight * pool.units).sum() or 1)).astype(np.int64)
    steps, codes = ranges(np.zeros_like(counts), counts)
    # Each group starts at another level, or many small groups would all give their medians.
    levels = (steps + (0.5 + 0.618034 * codes) % 1) / counts[codes]
    repeated = pool.repeated(codes)
    ranks = (levels * repeated.local_weight).astype(np.int64)
    values = repeated.at(repeated.index_of(ranks[:, None]))
    return values[:, 0], codes


def knowledge_by_size(
    knowledge: KnowledgeTable, values: NDArray, members: Mapping[Label, Index]
) -> list[tuple[Knowledge, float]]:
    """Each group's knowledge and its count of values, as ``Densities.of`` takes them."""
    sizes = [part.size for part in parts(values, members)]
    return list(zip(look_up(knowledge, members, "knowledge"), sizes, strict=True))


def _below(knowledge: Knowledge, edges: NDArray) -> NDArray:
    """The share of the knowledge below each edge. A point mass on the first edge is above it."""
    nudged = np.append(np.nextafter(edges[0], -np.inf), edges[1:])
    return np.interp(nudged, knowledge.table, TABLE_LEVELS)
