"""Reorder several variables' values, so that their dependence moves toward a reference's.

The rows are carried toward the reference by the Gaussian transport map between the two
covariances, and then by half-steps of quantile matching along random rotations, as in Pitié's
N-dimensional transfer. Each variable's own values are put in the order that results. The steps
are kept by rank, so they can be replayed on another period.
"""

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.pool import MIN_VALUES
from dicali.core.samples.quantiles import midpoints, neighbours

STEPS = 20
#: A step covers this share of the way, since a whole one overshoots along the other axes.
SHARE = 0.5
#: The levels at which a step's moves are kept.
_LEVELS = (1 - np.cos(np.pi * midpoints(48))) / 2
#: Added to the variances, so that nearly collinear variables do not have their noise blown up.
_RIDGE = 1e-6


def random_rotations(variables: int, seed: int) -> NDArray:
    """(steps, variables, variables), uniform over the orthogonal matrices."""
    q, r = np.linalg.qr(np.random.default_rng(seed).normal(size=(STEPS, variables, variables)))
    return q * np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None]


def table_size(variables: int) -> int:
    return variables * (variables + STEPS * _LEVELS.size)


def fit_reordering(
    values: NDArray, reference: NDArray, rotations: NDArray, strength: float | str
) -> NDArray | None:
    """The linear map and the steps as one flat table, or None if there are too few whole rows.

    A numeric ``strength`` is the share of the way that the rows are carried. Both samples are
    (rows, variables), and a row with a gap is left out.
    """
    x = _centred(values[_whole(values)])
    target = _centred(reference[_whole(reference)])
    if min(len(x), len(target)) < max(MIN_VALUES, 2 * values.shape[1]):
        return None
    scale = np.where(target.std(axis=0) > 0, target.std(axis=0), 1)
    table, reached = _carried(x, target / scale, scale, rotations)
    if isinstance(strength, str) or strength == 1:
        return table
    if strength == 0:
        return np.pad(np.diag(1 / scale).ravel(), (0, table.size - scale.size**2))
    return _carried(x, (1 - strength) * x / scale + strength * reached, scale, rotations)[0]


def _carried(
    x: NDArray, target: NDArray, scale: NDArray, rotations: NDArray
) -> tuple[NDArray, NDArray]:
    """The table that carries x to a target in units of ``scale``, and where the rows end up."""
    linear = _gaussian_transport(x / scale, target) / scale[:, None]
    z = x @ linear
    moves = []
    for rotation in rotations:
        turned = rotation.T @ z.T
        wanted = np.sort(rotation.T @ target.T)
        order = turned.argsort()
        ordered = np.take_along_axis(turned, order, 1)
        moves.append(SHARE * (_quantiles(wanted) - _quantiles(ordered)))
        z = _moved(turned, order, moves[-1]).T @ rotation.T
    return np.concatenate([linear, moves], axis=None), z


def reorder(values: NDArray, table: NDArray, rotations: NDArray) -> NDArray:
    """``values`` with each column's order changed among the rows that have no gap."""
    whole = _whole(values)
    count = values.shape[1]
    result = values.copy()
    if not whole.any():
        return result
    linear = table[: count**2].reshape(count, count)
    moves = table[count**2 :]
    z = _centred(values[whole]) @ linear
    for rotation, move in zip(rotations, moves.reshape(len(rotations), count, -1), strict=True):
        turned = rotation.T @ z.T
        z = _moved(turned, turned.argsort(), move).T @ rotation.T
    ordered = np.empty_like(values[whole])
    np.put_along_axis(ordered, z.argsort(axis=0, kind="stable"), np.sort(values[whole], axis=0), 0)
    result[whole] = ordered
    return result


def _quantiles(ordered: NDArray) -> NDArray:
    (below, above), share = neighbours(_LEVELS, ordered.shape[1])
    return ordered[:, below] * (1 - share) + ordered[:, above] * share


def _moved(axes: NDArray, order: NDArray, moves: NDArray) -> NDArray:
    """Each row of ``axes``, in place, by the move that belongs to each value's rank."""
    levels = midpoints(axes.shape[1])
    for axis, ranked, move in zip(axes, order, moves, strict=True):
        axis[ranked] += np.interp(levels, _LEVELS, move)
    return axes


def _gaussian_transport(x: NDArray, target: NDArray) -> NDArray:
    """The symmetric matrix that gives x the target's covariance, and moves it least."""
    covariance = x.T @ x / len(x) + _RIDGE * np.eye(x.shape[1])
    wanted = target.T @ target / len(target) + _RIDGE * np.eye(x.shape[1])
    root = _power(covariance, 0.5)
    inverse_root = _power(covariance, -0.5)
    return inverse_root @ _power(root @ wanted @ root, 0.5) @ inverse_root


def _power(symmetric: NDArray, exponent: float) -> NDArray:
    eigenvalues, vectors = np.linalg.eigh(symmetric)
    return vectors * eigenvalues.clip(_RIDGE**2) ** exponent @ vectors.T


def _whole(values: NDArray) -> NDArray:
    return ~np.isnan(values).any(axis=1)


def _centred(values: NDArray) -> NDArray:
    values = values.astype(np.float64)
    return values - values.mean(axis=0) if len(values) else values
