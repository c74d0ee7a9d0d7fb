"""How many independent values a group is worth, from the autocorrelation of its values."""

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.arrays import chunks
from dicali.core.samples.grouped_values import GroupedValues, ranges
from dicali.core.samples.pool import Pool
from dicali.core.samples.processes import ONE_PROCESS, Processes

#: Autocorrelation is estimated on the sums of at most this many consecutive blocks.
BLOCKS = 512


def effective_sizes(series: GroupedValues, processes: Processes = ONE_PROCESS) -> NDArray:
    """For each group, how many independent values would give as good a mean.

    Args:
        series: This process's values, in their order. A value of weight w counts as w copies in a
            row. With several processes, the companions are each value's place in the data set.
        processes: Those that hold the rest.
    """
    parts = chunks(series.starts.size, 1024)
    return np.concatenate([_of_some(series.take(part), processes) for part in parts])


def _of_some(series: GroupedValues, processes: Processes) -> NDArray:
    """``effective_sizes`` for a few groups: from the sums of their consecutive blocks."""
    places = series.companions if processes.size > 1 else None
    places = np.arange(series.values.size, dtype=np.float64) if places is None else places
    weights = None if series.weights is None else series.weights.copy()
    order = Pool(GroupedValues(places, series.starts, series.stops, weights), processes)
    sizes = order.sizes[:, None]
    z = _standardised(series, order)

    blocks = sizes.clip(1, BLOCKS)
    starts = np.minimum(np.arange(blocks.max()) * sizes // blocks, sizes)
    edges = order.select(np.minimum(starts, sizes - 1).clip(0))
    index = order.search(edges, "left")
    running = np.append(0.0, np.cumsum(z * order.repeats if order.weighted else z))
    # The value at an edge may have some of its weight on either side.
    carried = (starts - order.weight_below(edges)) * (order.search(edges, "right") > index)
    up_to = running[index] + carried * np.append(z, 0.0)[index]
    last = running[series.stops][:, None]
    up_to = np.hstack([np.where(starts < sizes, up_to, last), last])
    return _geyer(processes.sum(np.diff(up_to)), blocks, order.sizes)


def _standardised(series: GroupedValues, order: Pool) -> NDArray:
    """The values in their order, less their group's mean and over its standard deviation."""
    index, owners = ranges(series.starts, series.stops)
    weights = order.repeats[index] if order.weighted else None
    mean, std = Pool.of(series.values[index], owners, len(order), weights, order.processes).moments
    z = np.zeros(series.values.size)
    z[index] = (series.values[index] - mean[owners]) / np.where(std > 0, std, 1)[owners]
    return z


def _geyer(sums: NDArray, blocks: NDArray, sizes: NDArray) -> NDArray:
    """Sum the autocovariances of the blocks' sums by Geyer's (1992) initial monotone sequence."""
    width = sums.shape[1]
    covariance = np.fft.irfft(np.abs(np.fft.rfft(sums, 2 * width)) ** 2)[:, : width + width % 2]
    pairs = covariance.reshape(len(sums), -1, 2).sum(axis=2)
    pairs[np.arange(pairs.shape[1]) >= blocks // 2] = 0
    variance = 2 * np.minimum.accumulate(pairs, axis=1).clip(0).sum(axis=1) - covariance[:, 0]
    sizes = sizes.clip(1).astype(np.float64)
    return (sizes**2 / np.maximum(variance, sizes)).clip(1, sizes)
