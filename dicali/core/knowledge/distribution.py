"""The known distribution."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from dicali.core.knowledge.bounds import Bounds, limits, parse_bounds, point_mass_bounds
from dicali.core.knowledge.mixture import STANDARD_NORMAL, Mixture, fit_mixtures, summarise
from dicali.core.options import whole
from dicali.core.samples.arrays import like, to_numpy, to_tensor, valid_values
from dicali.core.samples.pool import Pool
from dicali.core.samples.quantiles import LEVELS, probit, sample_quantiles
from dicali.core.storage import PathLike, open_document, save_document

_TAIL = np.geomspace(1e-9, 1e-3, 49)[:-1]
#: The levels of the quantile table: the paper's, and both tails.
TABLE_LEVELS = np.concatenate([_TAIL, LEVELS, 1 - _TAIL[::-1]])
_TABLE_PROBITS = probit(TABLE_LEVELS)


@dataclass(frozen=True, eq=False, repr=False)
class Knowledge:
    """A distribution that predictions should have: a Gaussian mixture, quantiles and bounds.

    Make one with ``fit``, ``normal``, ``mixture`` or ``load``. The mixture gives the score, and
    the quantile table gives 2-WD² and transport. Bounds clip the quantiles, and leave the mean,
    the standard deviation and the score as they are.

    >>> knowledge = Knowledge.normal(10, 2, bounds=(0, None))
    >>> knowledge
    Knowledge(mean=10, std=2, bounds=(0.0, None))
    >>> knowledge.quantile([0.5, 0.975]).round(2)
    array([10.  , 13.92])
    """

    mean: float
    std: float
    bounds: Bounds
    #: The mixture of the standardised value (x − mean) / std.
    _mixture: Mixture
    #: The quantiles at ``TABLE_LEVELS``.
    _table: NDArray
    #: The size of the sample behind it, or None for an exact distribution.
    _size: int | None = None

    def __post_init__(self) -> None:
        if not (math.isfinite(self.mean) and 0 < self.std < math.inf):
            raise ValueError(
                f"The knowledge has mean {self.mean} and standard deviation {self.std}. "
                "Use a distribution in which both are finite and the spread is positive."
            )
        table = np.clip(self._table, *limits(self.bounds))
        if not table[0] < table[-1]:
            raise ValueError(
                f"bounds {self.bounds} leave no spread in a knowledge of mean {self.mean:.6g} "
                f"and standard deviation {self.std:.6g}. Widen the bounds, or check the units."
            )
        object.__setattr__(self, "_table", table)

    @classmethod
    def fit(
        cls, samples: Any, *, n_components: int = 5, bounds: Bounds | None = None, seed: int = 0
    ) -> "Knowledge":
        """Fit to samples of any shape, ignoring NaN. It costs about one sort.

        Args:
            samples: Values drawn from the distribution.
            n_components: Gaussians in the mixture.
            bounds: ``(low, high)``, either may be None. By default a point mass at an extreme,
                as rain has at zero, becomes a bound; ``(None, None)`` turns that off.
            seed: Chooses where the mixture's fit starts.
        """
        name = "The knowledge sample"
        pool = Pool([valid_values(to_numpy(samples, name), name, at_least=2)])
        return fit_each(pool, n_components=n_components, bounds=bounds, seed=seed)[0]

    @classmethod
    def normal(cls, mean: float, std: float, *, bounds: Bounds | None = None) -> "Knowledge":
        """The normal distribution N(mean, std²)."""
        mean, std = float(mean), float(std)
        return cls(mean, std, parse_bounds(bounds), STANDARD_NORMAL, mean + std * _TABLE_PROBITS)

    @classmethod
    def mixture(
        cls, weights: Any, means: Any, stds: Any, *, bounds: Bounds | None = None
    ) -> "Knowledge":
        """The mixture Σ weights[k] N(means[k], stds[k]²). The weights are scaled to sum to 1."""
        given = {"weights": weights, "means": means, "stds": stds}
        w, m, s = (to_numpy(v, name).astype(np.float64).ravel() for name, v in given.items())
        if not 0 < w.size == m.size == s.size:
            raise ValueError(
                f"weights, means and stds have {w.size}, {m.size} and {s.size} entries. "
                "Give one of each for every component."
            )
        if not (np.isfinite([w, m, s]).all() and w.min() >= 0 and w.sum() > 0 and s.min() > 0):
            raise ValueError(
                f"The mixture has weights {w}, means {m} and stds {s}. Use finite numbers, "
                "positive stds, and weights that are not negative and not all zero."
            )
        w = w / w.sum()
        mean = float(w @ m)
        std = math.hypot(*(np.sqrt(w) * np.hypot(m - mean, s)))
        standard = Mixture(w, (m - mean) / std, s / std)
        table = mean + std * standard.quantiles(TABLE_LEVELS)
        return cls(mean, std, parse_bounds(bounds), standard, table)

    def score(self, x: Any) -> Any:
        """d/dx log p(x), elementwise. Gradients flow through a tensor."""

        def score(logs: torch.Tensor, pulls: torch.Tensor) -> torch.Tensor:
            return (logs.softmax(-1) * pulls).sum(-1) / self.std

        return self._evaluate(x, score)

    def log_prob(self, x: Any) -> Any:
        """log p(x) of the mixture, elementwise. Gradients flow through a tensor."""
        constant = math.log(self.std * math.sqrt(2 * math.pi))
        return self._evaluate(x, lambda logs, _: logs.logsumexp(-1) - constant)

    def quantile(self, q: Any) -> Any:
        """The value below which a share ``q`` lies.

        The table is interpolated on a probit scale, so a normal distribution's is exact.
        """
        levels = to_numpy(q, "q")
        if ((levels < 0) | (levels > 1)).any():
            raise ValueError(f"q runs from {levels.min()} to {levels.max()}. Use 0 to 1.")
        return like(np.asarray(self._at_probits(probit(levels)), dtype=levels.dtype), q)[()]

    def save(self, path: PathLike) -> None:
        """Write versioned JSON."""
        save_document(path, "knowledge", self._to_dict())

    @classmethod
    def load(cls, path: PathLike) -> "Knowledge":
        """Read a file that ``save`` wrote."""
        with open_document(path, "knowledge") as saved:
            mixture = Mixture(*np.array([saved[name] for name in Mixture._fields], dtype=float))
            table = np.interp(TABLE_LEVELS, saved["levels"], saved["quantiles"])
            bounds = parse_bounds(saved["bounds"])
            return cls(saved["mean"], saved["std"], bounds, mixture, table, saved["size"])

    def __repr__(self) -> str:
        return f"Knowledge(mean={self.mean:.6g}, std={self.std:.6g}, bounds={self.bounds})"

    def _to_dict(self) -> dict[str, Any]:
        return {
            "mean": self.mean,
            "std": self.std,
            "bounds": list(self.bounds),
            "size": self._size,
            **{name: field.tolist() for name, field in self._mixture._asdict().items()},
            "levels": TABLE_LEVELS.tolist(),
            "quantiles": self._table.tolist(),
        }

    @property
    def _quantiles(self) -> NDArray:
        """The quantiles at ``LEVELS``."""
        return self._table[_TAIL.size : -_TAIL.size]

    def _at_probits(self, probits: NDArray) -> NDArray:
        return np.interp(probits, _TABLE_PROBITS, self._table)

    def _standardise(self, values: NDArray) -> NDArray:
        return np.subtract(values, self.mean, dtype=np.float64) / self.std

    def _evaluate(self, x: Any, combine: Callable[..., torch.Tensor]) -> Any:
        """Combine each component's log density and pull, both in standardised units."""
        values = to_tensor(x, "x")
        weights, means, stds = (torch.tensor(field, device="cpu") for field in self._mixture)
        offsets = (means - (values.cpu().double()[..., None] - self.mean) / self.std) / stds
        result = combine((weights / stds).log() - offsets**2 / 2, offsets / stds).to(values)
        return result if isinstance(x, torch.Tensor) else result.numpy()[()]


def fit_each(
    pool: Pool, *, n_components: int = 5, bounds: Bounds | None = None, seed: int = 0
) -> list[Knowledge]:
    """``Knowledge.fit`` for every group of a pool, in batches."""
    n_components, seed = whole("n_components", n_components, 1), whole("seed", seed, 0)
    samples = list(zip(pool.sorted, *(moment.tolist() for moment in pool.moments), strict=True))
    for ordered, _, _ in samples:
        if ordered[0] == ordered[-1]:
            raise ValueError(
                f"The knowledge sample is constant (all {ordered[0]:.6g}), so it has no "
                "distribution to match. Pass samples that vary, or use Knowledge.normal."
            )
    mixtures = [STANDARD_NORMAL] * len(samples)
    if n_components > 1:
        blocks = [summarise(np.subtract(x, m, dtype=np.float64) / s) for x, m, s in samples]
        mixtures = fit_mixtures(np.array(blocks), n_components, seed)
    fitted = []
    for (ordered, mean, std), mixture in zip(samples, mixtures, strict=True):
        table = sample_quantiles(ordered, TABLE_LEVELS)
        table[0], table[-1] = ordered[0], ordered[-1]
        bounded = point_mass_bounds(ordered) if bounds is None else parse_bounds(bounds)
        fitted.append(Knowledge(mean, std, bounded, mixture, table, ordered.size))
    return fitted
