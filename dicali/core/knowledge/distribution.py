"""The known distribution."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.arrays import chunks, like, require_values, to_numpy
from dicali.core.inputs.fill import warn_of_fill
from dicali.core.inputs.groups import Label, label_array, naming_group, number_groups
from dicali.core.inputs.weights import as_weights
from dicali.core.knowledge.bounds import (
    POINT_MASS_SHARE,
    Bounds,
    as_row,
    bound_holding,
    from_row,
    limits,
    parse_bounds,
)
from dicali.core.knowledge.damage import check_saved_knowledge
from dicali.core.knowledge.fitting import GroupError, find_bounds, from_samples, from_table
from dicali.core.knowledge.mixture import STANDARD_NORMAL, Mixture
from dicali.core.knowledge.stack import BODY, TABLE_LEVELS, TABLE_PROBITS, KnowledgeStack
from dicali.core.samples.pool import Pool
from dicali.core.samples.quantiles import probit
from dicali.support.aliases import Array, GivenBounds
from dicali.support.arguments import whole
from dicali.support.pickles import Document


@dataclass(frozen=True, eq=False, repr=False)
class Knowledge(Document):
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

    _kind = "knowledge"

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
    #: Whether the user gave the bounds. If so, calibration clips to them, as the paper does.
    bounds_given: bool = False

    @classmethod
    def fit(
        cls,
        samples: Array,
        *,
        weights: Array = None,
        n_components: int = 5,
        bounds: Bounds | None = None,
        seed: int = 0,
    ) -> "Knowledge":
        """Fit to samples of any shape, ignoring NaN. It costs about one sort.

        Args:
            samples: Values drawn from the distribution.
            weights: How much each counts. Small whole numbers count as that many repeats.
            n_components: Gaussians in the mixture.
            bounds: ``(low, high)``, either may be None. By default a point mass at an extreme,
                as rain has at zero, becomes a bound; ``(None, None)`` turns that off.
            seed: Chooses where the mixture's fit starts.
        """
        by_group = cls.by_group(
            samples, None, weights=weights, n_components=n_components, bounds=bounds, seed=seed
        )
        return by_group[None]

    @classmethod
    def by_group(
        cls,
        samples: Array,
        groups: Array,
        *,
        weights: Array = None,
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
        labels, codes = number_groups(values, label_array(groups, samples, name), name)
        require_values(len(labels), name)
        pool = Pool.of(values, codes, len(labels), as_weights(weights, samples, values, name))
        return fit_each(labels, pool, n_components, bounds, seed)

    @classmethod
    def normal(cls, mean: float, std: float, *, bounds: Bounds | None = None) -> "Knowledge":
        """The normal distribution N(mean, std²)."""
        mean = float(mean)
        std = float(std)
        return cls.from_table(mean, std, bounds, STANDARD_NORMAL, mean + std * TABLE_PROBITS)

    @classmethod
    def mixture(
        cls, weights: Array, means: Array, stds: Array, *, bounds: Bounds | None = None
    ) -> "Knowledge":
        """The mixture Σ weights[k] N(means[k], stds[k]²). The weights are scaled to sum to 1."""
        weights = to_numpy(weights, "weights").astype(np.float64).ravel()
        means = to_numpy(means, "means").astype(np.float64).ravel()
        stds = to_numpy(stds, "stds").astype(np.float64).ravel()
        if not 0 < weights.size == means.size == stds.size:
            raise ValueError(
                f"weights, means and stds have {weights.size}, {means.size} and {stds.size} "
                "entries. Give one of each for every component."
            )
        has_shares = weights.min() >= 0 and weights.sum() > 0
        if not (np.isfinite([weights, means, stds]).all() and has_shares and stds.min() > 0):
            raise ValueError(
                f"The mixture has weights {weights}, means {means} and stds {stds}. Use finite "
                "numbers, positive stds, and weights that are not negative and not all zero."
            )
        shares = weights / weights.sum()
        mean = float(shares @ means)
        std = math.hypot(*(np.sqrt(shares) * np.hypot(means - mean, stds)))
        standard = Mixture(shares, (means - mean) / std, stds / std)
        table = mean + std * standard.quantiles(TABLE_LEVELS)
        return cls.from_table(mean, std, bounds, standard, table)

    def score(self, x: Array) -> Array:
        """d/dx log p(x), elementwise. Gradients flow through a tensor."""
        _, score = self._density(x)
        return score

    def log_prob(self, x: Array) -> Array:
        """log p(x) of the mixture, elementwise. Gradients flow through a tensor."""
        log_prob, _ = self._density(x)
        return log_prob

    def quantile(self, q: Array) -> Array:
        """The value below which a share ``q`` lies.

        The table is interpolated on a probit scale, so a normal distribution's is exact.
        """
        levels = to_numpy(q, "q")
        if ((levels < 0) | (levels > 1)).any():
            raise ValueError(f"q runs from {levels.min()} to {levels.max()}. Use 0 to 1.")
        return like(np.asarray(self.at_probits(probit(levels)), dtype=levels.dtype), q)[()]

    def __repr__(self) -> str:
        return f"Knowledge(mean={self.mean:.6g}, std={self.std:.6g}, bounds={self.bounds})"

    # What follows serves the rest of the package, and is no part of the public API.

    @classmethod
    def from_table(
        cls,
        mean: float,
        std: float,
        bounds: GivenBounds,
        mixture: Mixture,
        table: NDArray,
        size: float | None = None,
        *,
        given: bool = True,
    ) -> "Knowledge":
        """From the quantiles at ``TABLE_LEVELS``. Any bounds count as the user's if ``given``."""
        given = given and bounds is not None
        exact = cls(
            mean=mean,
            std=std,
            bounds=parse_bounds(bounds),
            standard_mixture=mixture,
            table=table,
            sample_size=size,
            bounds_given=given,
        )
        return cls.from_row(from_table(exact.stack), 0)

    @classmethod
    def from_row(cls, stack: KnowledgeStack, row: int) -> "Knowledge":
        """One row of a stack, as the object that users hold."""
        low, high = stack.point_masses[row].tolist()
        size = stack.sample_size[row].item()
        return cls(
            mean=stack.mean[row].item(),
            std=stack.std[row].item(),
            bounds=from_row(stack.bounds[row]),
            standard_mixture=Mixture(*stack.mixture[row]) if stack.std[row] else STANDARD_NORMAL,
            table=stack.table[row],
            sample_size=(int(size) if size.is_integer() else size) if 0 < size < math.inf else None,
            point_masses=(low, high),
            interior=cls.from_row(stack.continuous, row) if low or high else None,
            bounds_given=bool(stack.bounds_given[row]),
        )

    @cached_property
    def stack(self) -> KnowledgeStack:
        """This knowledge as a stack of one row."""
        return KnowledgeStack(
            mean=np.array([self.mean], np.float64),
            std=np.array([self.std], np.float64),
            bounds=as_row(self.bounds)[None],
            mixture=np.array([self.standard_mixture], np.float64),
            table=self.table[None],
            sample_size=np.array([self.sample_size or np.inf], np.float64),
            point_masses=np.array([self.point_masses], np.float64),
            bounds_given=np.array([self.bounds_given]),
            interior=None if self.interior is None else self.interior.stack,
        )

    @property
    def continuous(self) -> "Knowledge":
        """The distribution without its point masses."""
        return self.interior or self

    @cached_property
    def clipped_moments(self) -> tuple[float, float]:
        """The mean and standard deviation once all that lies beyond a bound is on it."""
        mean, std = self.stack.clipped_moments
        return mean.item(), std.item()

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
        _, counts = np.unique(self.level_quantiles, return_counts=True)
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

    def within(self, bounds: Bounds, *, given: bool = True) -> "Knowledge":
        """The same distribution with other bounds, which are the user's if ``given``."""
        if bounds == self.bounds:
            return replace(self, bounds_given=True) if given else self
        given = given or self.bounds_given
        if not self.std:
            value = float(np.clip(self.mean, *limits(bounds)))
            table = np.full_like(self.table, value)
            return replace(self, mean=value, bounds=bounds, table=table, bounds_given=given)
        return self.from_table(
            mean=self.mean,
            std=self.std,
            bounds=bounds,
            mixture=self.standard_mixture,
            table=self.table,
            size=self.sample_size,
            given=given,
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "mean": self.mean,
            "std": self.std,
            "bounds": list(self.bounds),
            "bounds_given": self.bounds_given,
            "size": self.sample_size,
            **{name: getattr(self.standard_mixture, name).tolist() for name in Mixture._fields},
            "levels": TABLE_LEVELS.tolist(),
            "quantiles": self.table.tolist(),
            "point_masses": list(self.point_masses),
            "interior": self.interior and self.interior.to_dict(),
        }

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Knowledge":
        """From any version of the saved format."""
        check_saved_knowledge(saved)
        mixture = Mixture(*np.array([saved[name] for name in Mixture._fields], dtype=float))
        table = np.interp(TABLE_LEVELS, saved["levels"], saved["quantiles"])
        bounds = parse_bounds(saved["bounds"])
        size = saved["size"]
        mean = saved["mean"]
        std = saved["std"]
        # Before version 3, a bound that no sample reaches is the only sign that it was given.
        given = saved.get("bounds_given", _seem_given(bounds, table, size))
        if saved.get("version") == 1:  # its point masses are only in its quantiles
            return cls.from_table(mean, std, bounds, mixture, table, size, given=given)
        return cls(
            mean=mean,
            std=std,
            bounds=bounds,
            standard_mixture=mixture,
            table=table,
            sample_size=size,
            point_masses=tuple(saved["point_masses"]),
            interior=saved["interior"] and cls.from_dict(saved["interior"]),
            bounds_given=bool(given),
        )

    def __deepcopy__(self, memo: object) -> "Knowledge":
        return self  # it never changes

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_table" in state:  # pickled with version 1
            rebuilt = self.from_table(
                mean=state["mean"],
                std=state["std"],
                bounds=state["bounds"],
                mixture=state["_mixture"],
                table=state["_table"],
                size=state["_size"],
                given=False,
            )
            state = vars(rebuilt)
        vars(self).update(state)

    def _density(self, x: Array) -> tuple[Array, Array]:
        from dicali.core.knowledge.density import log_prob_and_score  # loads torch

        self.require_density()
        return log_prob_and_score(x, self.standard_mixture, self.mean, self.std)


def _seem_given(bounds: Bounds, table: NDArray, size: float | None) -> bool:
    pairs = zip(bounds, table[[0, -1]].tolist(), strict=True)
    return any(bound is not None and (size is None or bound != end) for bound, end in pairs)


def number_knowledge(knowledge: Sequence[Knowledge]) -> tuple[list[Knowledge], NDArray]:
    """The distinct ones, and each one's place among them. Many groups often share a knowledge."""
    distinct = list(dict.fromkeys(knowledge))
    places = dict(zip(distinct, range(len(distinct)), strict=True))
    return distinct, np.fromiter(map(places.get, knowledge), np.int64, len(knowledge))


def stack_of(knowledge: Sequence[Knowledge]) -> KnowledgeStack:
    """One row for each."""
    distinct, rows = number_knowledge(knowledge)
    stack = KnowledgeStack.join([known.stack for known in distinct])
    return stack if len(distinct) == rows.size else stack.take(rows)


def fit_each(
    labels: Sequence[Label],
    pool: Pool,
    n_components: int = 5,
    bounds: GivenBounds = None,
    seed: int = 0,
    *,
    given: bool = True,
) -> dict[Label, Knowledge]:
    """The knowledge of each group, or an error that names the group which cannot have one."""
    n_components = whole("n_components", n_components, 1)
    seed = whole("seed", seed, 0)
    if not pool.counts.all():
        row = int(pool.counts.argmin())
        raise ValueError(
            f"weights is zero for every value of group {labels[row]!r}. Give some a positive "
            "weight, or set the group's values to NaN."
        )
    given = given and bounds is not None
    bounds = None if bounds is None else parse_bounds(bounds)
    pool, bounds_of_rows = find_bounds(pool, bounds, given, len(pool))
    is_constant_off_bounds = pool.constant & np.isnan(bound_holding(pool, bounds_of_rows))
    if is_constant_off_bounds.any():
        row = int(is_constant_off_bounds.argmax())
        with naming_group(labels[row]):
            require_values(pool.sizes[row], "The knowledge sample", 2)
            raise ValueError(
                f"The knowledge sample is constant (all {pool.ends[row, 0]:.6g}), so it has no "
                "distribution to match. Pass samples that vary, or if that value is a bound, as 0 "
                "is for rain, give bounds."
            )
    fitted: list[Knowledge] = []
    for part in chunks(len(pool), 256):
        try:
            stack = from_samples(pool.take(part), bounds_of_rows[part], given, n_components, seed)
        except GroupError as error:
            with naming_group(labels[part][error.row]):
                raise
        fitted += [Knowledge.from_row(stack, row) for row in range(stack.mean.size)]
    return dict(zip(labels, fitted, strict=True))
