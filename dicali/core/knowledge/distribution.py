"""The known distribution."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.arrays import like, require_values, to_numpy
from dicali.core.inputs.fill import warn_of_fill
from dicali.core.inputs.groups import Label, label_array, naming_group, parts, split
from dicali.core.inputs.weights import as_weights
from dicali.core.knowledge.bounds import (
    POINT_MASS_SHARE,
    Bounds,
    bounds_by_group,
    limits,
    parse_bounds,
)
from dicali.core.knowledge.fitting import (
    BODY,
    TABLE_LEVELS,
    TABLE_PROBITS,
    Fields,
    constant,
    from_sample,
    from_table,
    require_moments,
)
from dicali.core.knowledge.mixture import STANDARD_NORMAL, Mixture
from dicali.core.samples.pool import Pool, overall_moments
from dicali.core.samples.quantiles import probit
from dicali.core.samples.sample import Sample
from dicali.support.arguments import whole
from dicali.support.pickles import pickled
from dicali.support.storage import PathLike, open_document, save_document


@dataclass(frozen=True, eq=False, repr=False)
class Knowledge:
    """A distribution that predictions should have: a Gaussian mixture, quantiles and bounds.

    Make one with ``fit``, ``by_group``, ``normal``, ``mixture`` or ``load``. The mixture gives
    the score, and the quantile table gives 2-WD² and transport. Bounds clip the quantiles, and
    leave the mean, the standard deviation and the score as they are. What lies on or beyond a
    bound is a point mass there.

    >>> knowledge = Knowledge.normal(10, 2, bounds=(0, None))
    >>> knowledge
    Knowledge(mean=10, std=2, bounds=(0.0, None))
    >>> knowledge.quantile([0.5, 0.975]).round(2)
    array([10.  , 13.92])
    """

    mean: float
    #: It is 0 only for a knowledge that is all at a bound.
    std: float
    bounds: Bounds
    #: The mixture of the standardised value (x − mean) / std.
    standard_mixture: Mixture
    #: The quantiles at ``TABLE_LEVELS``.
    table: NDArray
    #: The size of the sample behind it, or None for an exact distribution.
    sample_size: float | None = None
    #: The shares at the lower and the upper bound, and the distribution of what lies between.
    point_masses: tuple[float, float] = (0.0, 0.0)
    interior: "Knowledge | None" = None

    @classmethod
    def fit(
        cls,
        samples: Any,
        *,
        weights: Any = None,
        n_components: int = 5,
        bounds: Bounds | None = None,
        seed: int = 0,
    ) -> "Knowledge":
        """Fit to samples of any shape, ignoring NaN. It costs about one sort.

        Args:
            samples: Values drawn from the distribution.
            weights: How much each counts. A whole number counts as that many repeats.
            n_components: Gaussians in the mixture.
            bounds: ``(low, high)``, either may be None. By default a point mass at an extreme,
                as rain has at zero, becomes a bound; ``(None, None)`` turns that off.
            seed: Chooses where the mixture's fit starts.
        """
        how: dict[str, Any] = {"n_components": n_components, "bounds": bounds, "seed": seed}
        return cls.by_group(samples, None, weights=weights, **how)[None]

    @classmethod
    def by_group(
        cls,
        samples: Any,
        groups: Any,
        *,
        weights: Any = None,
        n_components: int = 5,
        bounds: Bounds | None = None,
        seed: int = 0,
    ) -> dict[Label, "Knowledge"]:
        """``fit`` for each group of the samples, whose labels broadcast against them.

        A group that is all at a bound, such as a month with no rain, gives that bound.

        >>> Knowledge.by_group([0, 0, 1, 3], ["dry", "dry", "wet", "wet"])["dry"]
        Knowledge(mean=0, std=0, bounds=(0.0, None))
        """
        name = "the knowledge sample"
        values = to_numpy(samples, name)
        warn_of_fill(values, name)
        members = split(values, label_array(groups, samples, name), name)
        require_values(len(members), name)
        weights = as_weights(weights, samples, values, name)
        pool = Pool.of(parts(values, members), None if weights is None else parts(weights, members))
        return fit_each(dict(zip(members, pool.samples, strict=True)), n_components, bounds, seed)

    @classmethod
    def normal(cls, mean: float, std: float, *, bounds: Bounds | None = None) -> "Knowledge":
        """The normal distribution N(mean, std²)."""
        mean, std = float(mean), float(std)
        return cls.of(from_table(mean, std, bounds, STANDARD_NORMAL, mean + std * TABLE_PROBITS))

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
        return cls.of(from_table(mean, std, bounds, standard, table))

    def score(self, x: Any) -> Any:
        """d/dx log p(x), elementwise. Gradients flow through a tensor."""
        return self._density(x)[1]

    def log_prob(self, x: Any) -> Any:
        """log p(x) of the mixture, elementwise. Gradients flow through a tensor."""
        return self._density(x)[0]

    def quantile(self, q: Any) -> Any:
        """The value below which a share ``q`` lies.

        The table is interpolated on a probit scale, so a normal distribution's is exact.
        """
        levels = to_numpy(q, "q")
        if ((levels < 0) | (levels > 1)).any():
            raise ValueError(f"q runs from {levels.min()} to {levels.max()}. Use 0 to 1.")
        return like(np.asarray(self.at_probits(probit(levels)), dtype=levels.dtype), q)[()]

    def save(self, path: PathLike) -> None:
        """Write versioned JSON."""
        save_document(path, "knowledge", self.to_dict())

    @classmethod
    def load(cls, path: PathLike) -> "Knowledge":
        """Read a file that ``save`` wrote."""
        with open_document(path, "knowledge") as saved:
            return cls.from_dict(saved)

    def __repr__(self) -> str:
        return f"Knowledge(mean={self.mean:.6g}, std={self.std:.6g}, bounds={self.bounds})"

    # What follows serves the rest of the package, and is no part of the public API.

    @classmethod
    def of(cls, fields: Fields) -> "Knowledge":
        interior = fields.get("interior")
        fields = fields | {"interior": interior and cls.of(interior)}
        return cls(**fields)

    @property
    def continuous(self) -> "Knowledge":
        """The distribution without its point masses."""
        return self.interior or self

    @cached_property
    def clipped_moments(self) -> tuple[float, float]:
        """The mean and standard deviation once all that lies beyond a bound is on it."""
        if self.interior is None:
            return self.mean, self.std
        masses = zip(self.point_masses, limits(self.bounds), strict=True)
        rows = np.array(
            [(1 - sum(self.point_masses), self.interior.mean, self.interior.std)]
            + [(share, bound, 0.0) for share, bound in masses if share]
        )
        return overall_moments(rows[:, 1:].tolist(), rows[:, 0].clip(0))

    @property
    def clipped_mean(self) -> float:
        return self.clipped_moments[0]

    @property
    def level_quantiles(self) -> NDArray:
        """The quantiles at ``LEVELS``."""
        return self.table[BODY]

    @property
    def has_ties(self) -> bool:
        """Whether a notable share is at one value, as with dry days or counts."""
        counts = np.unique(self.level_quantiles, return_counts=True)[1]
        return max(counts.max() / counts.sum(), *self.point_masses) >= POINT_MASS_SHARE / 2

    def at_probits(self, probits: NDArray) -> NDArray:
        return np.interp(probits, TABLE_PROBITS, self.table)

    def probits_through(self, x: NDArray) -> NDArray:
        """The probit of the share at or below ``x``, so with any point mass there."""
        table = self.table.astype(x.dtype)  # a float32 threshold on a bound is on it
        upper = table.searchsorted(x, "right").clip(1, table.size - 1)
        with np.errstate(all="ignore"):
            share = (x - table[upper - 1]) / (table[upper] - table[upper - 1])
        inside = TABLE_PROBITS[upper - 1] + share * np.diff(TABLE_PROBITS)[upper - 1]
        return np.select([x < table[0], x >= table[-1]], [-np.inf, np.inf], inside)

    def standardise(self, values: NDArray) -> NDArray:
        self.require_density()
        return np.subtract(values, self.mean, dtype=np.float64) / self.std

    def require_density(self) -> None:
        if not self.std:
            raise ValueError(
                f"The knowledge is all at its bound, {self.mean:g}, so it has no density or "
                "score. Measure against it with squared_wasserstein."
            )

    def within(self, bounds: Bounds) -> "Knowledge":
        """The same distribution with other bounds."""
        if bounds == self.bounds:
            return self
        if not self.std:
            return self.of(
                constant(float(np.clip(self.mean, *limits(bounds))), bounds, self.sample_size)
            )
        mixture, size = self.standard_mixture, self.sample_size
        return self.of(from_table(self.mean, self.std, bounds, mixture, self.table, size))

    def to_dict(self) -> dict[str, Any]:
        return {
            "mean": self.mean,
            "std": self.std,
            "bounds": list(self.bounds),
            "size": self.sample_size,
            **{name: getattr(self.standard_mixture, name).tolist() for name in Mixture._fields},
            "levels": TABLE_LEVELS.tolist(),
            "quantiles": self.table.tolist(),
            "point_masses": list(self.point_masses),
            "interior": self.interior and self.interior.to_dict(),
        }

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Knowledge":
        mixture = Mixture(*np.array([saved[name] for name in Mixture._fields], dtype=float))
        table = np.interp(TABLE_LEVELS, saved["levels"], saved["quantiles"])
        fields = saved["mean"], saved["std"], parse_bounds(saved["bounds"]), mixture, table
        if saved.get("version") == 1:  # its point masses are only in its quantiles
            return cls.of(from_table(*fields, saved["size"]))
        if saved["std"] or saved["mean"] not in fields[2]:
            require_moments(saved["mean"], saved["std"])
        low, high = saved["point_masses"]
        interior = saved["interior"] and cls.from_dict(saved["interior"])
        return cls(*fields, saved["size"], (low, high), interior)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickled("knowledge", self.to_dict())

    def __deepcopy__(self, memo: Any) -> "Knowledge":
        return self  # it never changes

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_table" in state:  # pickled with version 1
            names = "mean", "std", "bounds", "_mixture", "_table", "_size"
            state = vars(self.of(from_table(*(state[name] for name in names))))
        vars(self).update(state)

    def _density(self, x: Any) -> tuple[Any, Any]:
        from dicali.core.knowledge.density import log_prob_and_score  # loads torch

        self.require_density()
        return log_prob_and_score(x, self.standard_mixture, self.mean, self.std)


def fit_each(
    samples: Mapping[Label, Sample], n_components: int = 5, bounds: Any = None, seed: int = 0
) -> dict[Label, Knowledge]:
    """The knowledge of each group, or an error that names the group which cannot have one."""
    n_components, seed = whole("n_components", n_components, 1), whole("seed", seed, 0)
    for label, sample in samples.items():
        if not sample.values.size:
            raise ValueError(
                f"weights is zero for every value of group {label!r}. Give some a positive "
                "weight, or set the group's values to NaN."
            )
    fitted = {}
    found = bounds_by_group(list(samples.values()), bounds)
    for (label, sample), bounded in zip(samples.items(), found, strict=True):
        with naming_group(label):
            fitted[label] = Knowledge.of(from_sample(sample, bounded, n_components, seed))
    return fitted
