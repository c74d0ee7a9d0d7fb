"""Turn whatever a user gives as knowledge into ``Knowledge``."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.arrays import is_a, require_values
from dicali.core.inputs.groups import Label, as_label, naming_group
from dicali.core.inputs.weights import ValidValues
from dicali.core.knowledge.bounds import Bounds, parse_bounds
from dicali.core.knowledge.distribution import Knowledge, fit_each
from dicali.core.knowledge.stack import FINE_LEVELS, TABLE_LEVELS
from dicali.core.samples.grouped_values import Columns, GroupedValues
from dicali.core.samples.pool import Pool
from dicali.support.aliases import KnowledgeSource

#: Knowledge by group. A single knowledge for all values stands under the key None.
KnowledgeTable = dict[Label, Knowledge]


def is_sample(source: KnowledgeSource) -> bool:
    """Whether ``source`` is values, as opposed to a description of a distribution."""
    listed = isinstance(source, Sequence) and not isinstance(source, str | bytes)
    return listed or hasattr(source, "__array__")


def as_knowledge(source: KnowledgeSource) -> Knowledge:
    """From samples, a path, or a torch, SciPy or scikit-learn distribution."""
    if isinstance(source, Knowledge):
        return source
    if isinstance(source, str | os.PathLike):
        return Knowledge.load(source)
    if isinstance(source, Mapping):
        raise TypeError("This takes one knowledge, not a mapping. Pass knowledge[group].")
    if is_a(source, "torch.distributions", "Distribution"):
        return _from_torch(source)
    if hasattr(source, "ppf") or hasattr(source, "icdf"):
        return _from_scipy(source)
    if hasattr(source, "covariance_type"):
        return _from_sklearn(source)
    if not is_sample(source):
        raise TypeError(
            f"knowledge is a {type(source).__name__}. Pass a Knowledge, samples, a torch or SciPy "
            "distribution, a fitted GaussianMixture, a saved file's path, or a mapping from "
            "group to one of these."
        )
    return Knowledge.fit(source)


def as_knowledge_table(source: KnowledgeSource) -> KnowledgeTable:
    """As ``as_knowledge``, but also from a mapping of groups."""
    if not isinstance(source, Mapping):
        return {None: as_knowledge(source)}
    if not source:
        raise ValueError("knowledge is an empty mapping. Give a knowledge for each group.")
    if list(source) == [None]:
        return {None: as_knowledge(source[None])}
    return knowledge_of_each({as_label(label): entry for label, entry in source.items()})


def knowledge_of_each(
    sources: Mapping[Any, KnowledgeSource],
    n_components: int = 5,
    bounds: Bounds | None = None,
    *,
    given: bool = True,
) -> dict[Any, Knowledge]:
    """``as_knowledge`` for each entry. The samples among them are fitted together.

    Bounds that the user has not ``given`` are the quantity's, and yield to a knowledge's own.
    """
    table = {}
    samples = {}
    for label, source in sources.items():
        with naming_group(label):
            if is_sample(source):
                values = ValidValues.of(source, None, "The knowledge sample").values
                require_values(values.size, "The knowledge sample")
                samples[label] = values
            else:
                known = as_knowledge(source)
                table[label] = known if bounds is None else _within(known, bounds, given)
    if samples:
        parts = [Columns(sample, np.array([row])) for row, sample in enumerate(samples.values())]
        pool = Pool(GroupedValues.gather(parts, len(parts)).sort())
        table |= fit_each(list(samples), pool, n_components, bounds, given=given)
    return {label: table[label] for label in sources}


def _within(known: Knowledge, bounds: Bounds, given: bool) -> Knowledge:
    if not given:
        low, high = known.bounds
        natural_low, natural_high = bounds
        bounds = (natural_low if low is None else low, natural_high if high is None else high)
    return known.within(bounds, given=given)


def _from_quantiles(
    quantile: Callable[[NDArray], NDArray], mean: float, std: float, support: Sequence
) -> Knowledge:
    """The distribution's own moments and quantiles, with a mixture fitted for the score."""
    fitted = Knowledge.fit(quantile(FINE_LEVELS), bounds=(None, None))
    table: NDArray = quantile(TABLE_LEVELS)
    # Some inverse CDFs overflow in the far tails.
    table = np.maximum.accumulate(np.where(np.isfinite(table), table, fitted.table))
    mixture = fitted.standard_mixture
    return Knowledge.from_table(float(mean), float(std), support, mixture, table, given=False)


def _from_scipy(source: KnowledgeSource) -> Knowledge:
    frozen = hasattr(source, "ppf")  # SciPy's newer random variables use other names
    mean = source.mean()
    std = source.std() if frozen else source.standard_deviation()
    _require_scalar(np.size(mean))
    family = getattr(source, "dist", source)
    if getattr(family, "name", type(source).__name__) in ("norm", "Normal", "StandardNormal"):
        return Knowledge.normal(mean, std)
    return _from_quantiles(source.ppf if frozen else source.icdf, mean, std, source.support())


def _from_torch(source: KnowledgeSource) -> Knowledge:
    """Exact for Gaussians and their mixtures, and else by quantiles or by sampling."""
    import torch
    from torch import distributions

    _require_scalar(source.batch_shape.numel() * source.event_shape.numel())
    if type(source) is distributions.Normal:
        return Knowledge.normal(source.loc.item(), source.scale.item())
    if isinstance(source, distributions.MixtureSameFamily):
        normal = source.component_distribution
        if type(normal) is distributions.Normal:
            return Knowledge.mixture(source.mixture_distribution.probs, normal.loc, normal.scale)

    def quantile(levels: NDArray) -> NDArray:
        values = source.icdf(torch.tensor(levels, device=source.mean.device))
        return values.detach().cpu().double().numpy().ravel()

    support = [getattr(source.support, side, None) for side in ("lower_bound", "upper_bound")]
    try:
        return _from_quantiles(quantile, source.mean.item(), source.stddev.item(), support)
    except NotImplementedError:
        # Gamma, Beta and others have no inverse CDF, and sample from the global generator only.
        with torch.random.fork_rng():
            torch.manual_seed(0)
            samples = source.sample(torch.Size([500_000]))
        return knowledge_of_each({None: samples}, bounds=parse_bounds(support), given=False)[None]


def _from_sklearn(source: KnowledgeSource) -> Knowledge:
    if not hasattr(source, "means_"):
        raise ValueError("The GaussianMixture is not fitted. Call its fit method first.")
    _require_scalar(source.means_.shape[1])
    variances = np.broadcast_to(np.ravel(source.covariances_), source.weights_.shape)
    return Knowledge.mixture(source.weights_, source.means_, np.sqrt(variances))


def _require_scalar(dimensions: int) -> None:
    if dimensions != 1:
        raise ValueError(
            f"The distribution describes {dimensions} variables, but a knowledge describes one. "
            "Give a mapping from group to one distribution each."
        )
