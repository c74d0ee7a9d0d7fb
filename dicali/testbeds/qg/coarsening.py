"""From a fine grid to a coarse one, and the subgrid terms that the coarse one then lacks."""

from functools import cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from dicali.testbeds.qg.physics import FILTER_CUTOFF, Grid

Operator = Literal["gcm", "sharp", "gaussian"]
Target = Literal["q_forcing", "q_forcing_total", "uv_forcing", "q_flux", "uv_flux"]


def coarsen(field: NDArray, n: int, operator: Operator) -> NDArray:
    """Filter (..., N, N) and reduce it to (..., n, n), by an operator of Ross et al. 2023.

    "gcm" is GCM-Filters' Gaussian followed by block means. "sharp" and "gaussian" truncate the
    spectrum, and apply pyqg's own filter or a Gaussian two coarse cells wide.
    """
    fine = field.shape[-1]
    if operator not in ("gcm", "sharp", "gaussian"):
        raise ValueError(f"operator is {operator!r}. Use 'gcm', 'sharp' or 'gaussian'.")
    if n > fine or n % 2 or (operator == "gcm" and fine % n):
        raise ValueError(f"{fine}² cannot be coarsened to {n}². Use an even size that divides it.")
    if n == fine:
        return field.astype(np.float64)
    spectrum = np.fft.rfft2(field.astype(np.float64))
    if operator == "gcm":
        smooth = np.fft.irfft2(spectrum * _gcm_response(fine, fine // n))
        return smooth.reshape(*field.shape[:-2], n, fine // n, n, fine // n).mean(axis=(-3, -1))
    kept = spectrum[..., np.r_[: n // 2, -(n // 2) : 0], : n // 2 + 1] * (n / fine) ** 2
    k_dx = np.sqrt(Grid(n, length=n).k2)
    if operator == "sharp":
        return np.fft.irfft2(kept * np.exp(-23.6 * (k_dx - FILTER_CUTOFF).clip(0) ** 4))
    return np.fft.irfft2(kept * np.exp(-((2 * k_dx) ** 2) / 24))


@cache
def _gcm_response(n: int, factor: int) -> NDArray:
    """On a periodic grid the filter is a convolution, so one impulse response is all of it."""
    import gcm_filters
    import xarray as xr

    impulse = np.zeros((n, n))
    impulse[0, 0] = 1
    smoother = gcm_filters.Filter(
        filter_scale=factor,
        dx_min=1,
        filter_shape=gcm_filters.FilterShape.GAUSSIAN,
        grid_type=gcm_filters.GridType.REGULAR,
    )
    response = smoother.apply(xr.DataArray(impulse, dims=("y", "x")), dims=["y", "x"])
    return np.fft.rfft2(response.values).real


def subgrid_target(
    q: NDArray, fine: Grid, coarse: Grid, operator: Operator, target: Target
) -> NDArray:
    """What a closure should predict for one fine state (2, N, N), as (2, channels, n, n).

    A forcing is the coarse model's advection of the filtered state, less the filtered advection.
    A flux is the same difference before the divergence is taken. The total forcing is the
    filtered tendency less the coarse model's tendency, so it counts the linear terms too.
    """

    def bar(field: NDArray) -> NDArray:
        return coarsen(field, coarse.n, operator)

    q_bar = bar(q)
    q = q.astype(np.float64)
    u, v = fine.velocities(q)
    u_bar, v_bar = coarse.velocities(q_bar)

    def forcing(a: NDArray, a_bar: NDArray) -> NDArray:
        return coarse.divergence(u_bar * a_bar, v_bar * a_bar) - bar(fine.divergence(u * a, v * a))

    if target == "q_forcing":
        channels = [forcing(q, q_bar)]
    elif target == "q_forcing_total":
        channels = [bar(fine.tendency(q)) - coarse.tendency(q_bar)]
    elif target == "uv_forcing":
        channels = [forcing(u, u_bar), forcing(v, v_bar)]
    elif target == "q_flux":
        channels = [u_bar * q_bar - bar(u * q), v_bar * q_bar - bar(v * q)]
    elif target == "uv_flux":
        channels = [u_bar**2 - bar(u**2), u_bar * v_bar - bar(u * v), v_bar**2 - bar(v**2)]
    else:
        raise ValueError(f"target is {target!r}. Use one of {', '.join(TARGET_CHANNELS)}.")
    stacked = np.stack(channels, axis=1)
    return stacked - stacked.mean(axis=(-2, -1), keepdims=True) if "forcing" in target else stacked


TARGET_CHANNELS = {"q_forcing": 1, "q_forcing_total": 1, "uv_forcing": 2, "q_flux": 2, "uv_flux": 3}


def as_q_tendency(predicted: NDArray, grid: Grid, target: Target) -> NDArray:
    """The tendency of q, (2, n, n), that a target of shape (2, channels, n, n) implies."""
    channels = predicted.swapaxes(0, 1)
    if target == "uv_forcing":
        return grid.curl(*channels)
    if target == "q_flux":
        return grid.divergence(*channels)
    if target == "uv_flux":
        uu, uv, vv = channels
        return grid.curl(grid.divergence(uu, uv), grid.divergence(uv, vv))
    return channels[0] - channels[0].mean(axis=(-2, -1), keepdims=True)
