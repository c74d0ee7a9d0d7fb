"""The squared 2-Wasserstein distance in one dimension: the mean squared gap between quantiles."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.sources import as_knowledge, is_sample
from dicali.core.options import whole
from dicali.core.samples.arrays import to_numpy, to_tensor, valid_values
from dicali.core.samples.pool import Pool
from dicali.core.samples.quantiles import neighbours


def squared_wasserstein(preds: Any, other: Any, *, n_quantiles: int | None = None) -> torch.Tensor:
    """2-WD² = ∫₀¹ (Q_preds(u) − Q_other(u))² du, in the squared units of the values.

    It costs one sort of each sample, and gradients flow to both.

    Args:
        preds: Values of any shape. NaN is ignored.
        other: Samples, of any number, or a knowledge.
        n_quantiles: Average over the levels i / (n_quantiles + 1); the paper uses 999. By
            default the integral is exact between samples, and against a knowledge it is taken
            at each value's own level (i + ½) / n.

    >>> squared_wasserstein([0.0, 1.0, 2.0], [5.0, 3.0, 4.0]).item()
    9.0
    """
    levels = even_levels(n_quantiles)
    given = to_tensor(preds, "preds")
    a = _sorted(given, "preds")
    if is_sample(other):
        b = _sorted(to_tensor(other, "other"), "other")
        if levels is None:
            i, j, weights = coupling(len(a), len(b))
            return ((a[i] - b[j]).square() @ torch.from_numpy(weights)).to(given)
        gaps = _quantiles(a, levels) - _quantiles(b, levels)
    else:
        at = (np.arange(len(a)) + 0.5) / len(a) if levels is None else levels
        own = a if levels is None else _quantiles(a, levels)
        gaps = own - torch.from_numpy(as_knowledge(other).quantile(at))
    return gaps.square().mean().to(given)


def pooled_wasserstein(
    pool: Pool, other: Pool | Sequence[Knowledge], n_quantiles: int | None = None
) -> NDArray:
    """``squared_wasserstein`` for each group of a pool.

    With ``n_quantiles`` no value leaves its process. The exact distance needs a full sort, so
    each process takes an equal stretch of the integral and receives only the values in it.
    """
    levels = even_levels(n_quantiles)
    if levels is not None:
        if isinstance(other, Pool):
            theirs = _pooled_quantiles(other, levels)
        else:
            theirs = np.array([knowledge.quantile(levels) for knowledge in other])
        return np.square(_pooled_quantiles(pool, levels) - theirs).mean(axis=1)

    ranks = pool.ranks
    sizes = zip(pool.counts, (other if isinstance(other, Pool) else pool).counts, strict=True)
    i, j, weights = zip(*(coupling(n, m, ranks.rank, ranks.size) for n, m in sizes), strict=True)
    if isinstance(other, Pool):
        matched = _take(other, j)
    else:
        matched = [k.quantile((r + 0.5) / n) for k, r, n in zip(other, j, pool.counts, strict=True)]
    terms = zip(_take(pool, i), matched, weights, strict=True)
    return ranks.sum(np.array([(np.square(a - b) * w).sum() for a, b, w in terms]))


def even_levels(n_quantiles: int | None) -> NDArray | None:
    if n_quantiles is None:
        return None
    return np.arange(1, whole("n_quantiles", n_quantiles, 1) + 1) / (n_quantiles + 1)


def coupling(n: int, m: int, part: int = 0, parts: int = 1) -> tuple[NDArray, NDArray, NDArray]:
    """Which ranks of two sorted samples meet, and with what mass, in one part of the integral."""
    start, stop = n * part // parts, n * (part + 1) // parts
    own = np.arange(start, stop)
    if n == m:
        return own, own, np.full(own.size, 1 / n)
    # In units of 1/(n m), the first sample steps at multiples of m and the second of n.
    steps = np.arange(-(-start * m // n), -(-stop * m // n)) * n
    edges = np.sort(np.concatenate([own * m, steps]))
    return edges // m, edges // n, np.diff(np.append(edges, stop * m)) / (n * m)


def _sorted(values: torch.Tensor, name: str) -> torch.Tensor:
    array = to_numpy(values, name)
    valid = valid_values(array, name, at_least=1)
    if not values.requires_grad:
        return torch.from_numpy(np.sort(valid)).double()
    return values.reshape(-1).cpu().double()[np.argsort(array, axis=None)[: valid.size]]


def _quantiles(ordered: torch.Tensor, levels: NDArray) -> torch.Tensor:
    below, above, share = neighbours(levels * (len(ordered) - 1), len(ordered))
    return torch.lerp(ordered[below], ordered[above], torch.from_numpy(share))


def _pooled_quantiles(pool: Pool, levels: NDArray) -> NDArray:
    below, above, share = zip(*(neighbours(levels * (n - 1), n) for n in pool.counts), strict=True)
    lower, upper = np.split(np.array(pool.select(list(np.hstack([below, above])))), 2, axis=1)
    return lower + np.array(share) * (upper - lower)


def _take(pool: Pool, ranks: Sequence[NDArray]) -> list[NDArray]:
    spans = [(int(r[0]), int(r[-1]) + 1) if r.size else (0, 0) for r in ranks]
    windows = zip(pool.windows(spans), ranks, spans, strict=True)
    return [window[r - start].astype(np.float64) for window, r, (start, _) in windows]
