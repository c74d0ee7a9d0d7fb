"""Calibrate the state of a running simulation."""

import hashlib
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicali.core.blocks import fit_pool, pool_with_sizes
from dicali.core.calibrate import Calibration, calibrate
from dicali.core.inputs.arrays import like, refuse_infinite, to_numpy
from dicali.core.knowledge.bounds import point_mass_bounds
from dicali.core.knowledge.distribution import Knowledge
from dicali.core.map import CalibrationMap
from dicali.core.options import Options, parse_options
from dicali.core.samples.grouped_values import Columns
from dicali.core.samples.pool import Pool
from dicali.fields.wavenumbers import wavenumbers
from dicali.support.aliases import Array
from dicali.support.arguments import number, positive
from dicali.support.warning import warn
from dicali.version import __version__

#: The standard deviation of a ring that has no energy.
_TINY = 1e-300


@dataclass(frozen=True, eq=False, repr=False)
class FieldCalibrator:
    """Moves a state (level, y, x) toward the statistics of reference snapshots. Use ``fit``.

    >>> rng = np.random.default_rng(0)
    >>> calibrator = FieldCalibrator.fit(rng.normal(0, 3, size=(50, 2, 16, 16)), band_width=2)
    >>> calibrator(rng.normal(0, 1, size=(2, 16, 16))).std().round()
    np.float64(3.0)
    """

    options: Options
    _shape: tuple[int, ...]
    #: One for each level, or for each ring of each level.
    _knowledge: list[Knowledge]
    #: Where each ring's Fourier coefficients are in the flattened spectrum of a state.
    _rings: list[NDArray] | None

    @classmethod
    def fit(
        cls,
        snapshots: Array,
        *,
        band_width: float | None = None,
        max_wavenumber: float | None = None,
        **options: Any,
    ) -> "FieldCalibrator":
        """Learn the knowledge from reference snapshots.

        Args:
            snapshots: (time, level, y, x), on the state's grid. Coarsen finer ones with a sharp
                filter. One that smooths, as GCM-Filters does, takes away energy that calibration
                then cannot put back: in the turbulence study, one to two thirds of the gain.
            band_width: By default each level's values are calibrated toward one Gaussian, as in
                the paper, and any point masses are kept. With a width, the grid must be periodic,
                and the Fourier amplitudes in each ring of wavenumbers are calibrated, which puts
                energy back at the scales that lack it. Phases and the domain mean are kept, and
                bounds are not. Wavenumbers count waves across the longer side, and cells are
                taken to be square.
            max_wavenumber: Leave finer scales than this alone, such as those that the simulator's
                own filter damps. Fewer rings take less time.
            **options: See ``Options``. With bands, ``max_steps`` is 0 unless given, so no KSD
                is run: matching each ring's energy is most of the gain.
        """
        if band_width is not None:
            options = {"max_steps": 0} | options
        settings = parse_options(**options)
        fields = to_numpy(snapshots, "snapshots")
        if fields.ndim != 4 or not fields.size:
            raise ValueError(
                f"snapshots has shape {fields.shape}. Give (time, level, y, x), none of them "
                "empty; one level is snapshots[:, None]."
            )
        if band_width is None:
            if max_wavenumber is not None:
                raise ValueError("max_wavenumber applies to bands. Give band_width as well.")
            knowledge = [_gaussian(level) for level in fields.swapaxes(0, 1)]
            return cls(settings, fields.shape[1:], knowledge, None)

        finest = np.inf if max_wavenumber is None else number("max_wavenumber", max_wavenumber, 1)
        rings = _rings(fields.shape[1:], positive("band_width", band_width), finest)
        amplitudes = np.abs(_spectrum(fields, "snapshots")).reshape(len(fields), -1)
        _warn_of_bounds(fields)
        numbers = _ring_numbers(rings, amplitudes[0])
        _, stds = Pool.of(_signed(amplitudes), numbers, len(rings)).moments
        knowledge = [Knowledge.normal(0, max(std, _TINY)) for std in stds]
        return cls(settings, fields.shape[1:], knowledge, rings)

    def __call__(self, state: Array) -> Array:
        """The calibrated state, in the same shape and kind. The input is not changed."""
        values = to_numpy(state, "state")
        pointwise = self._rings is None and values.ndim == 3 and len(values) == self._shape[0]
        if values.shape != self._shape and not pointwise:
            raise ValueError(
                f"state has shape {values.shape}, but the snapshots had {self._shape}. "
                "Pass one (level, y, x) state on the same grid."
            )
        if self._rings is None:
            return like(self._by_level(values).values, state)

        spectrum = _spectrum(values, "state").reshape(-1)
        amplitudes = np.abs(spectrum)
        numbers = _ring_numbers(self._rings, amplitudes)
        columns = Columns(_signed(amplitudes), numbers)
        pool, sizes = pool_with_sizes(columns, len(self._rings), self.options)
        curves = fit_pool(pool, sizes, self._knowledge, self.options, record=False).curves
        gains = curves(amplitudes, numbers) / np.where(amplitudes > 0, amplitudes, 1)
        spectrum *= np.where(numbers < 0, 1, gains)
        result = np.fft.ifft2(spectrum.reshape(values.shape)).real
        return like(result.astype(values.dtype), state)

    def _by_level(self, values: NDArray) -> Calibration:
        levels = np.arange(values.shape[-3])[:, None, None]
        knowledge = dict(enumerate(self._knowledge))
        refuse_infinite(values, "state")
        return calibrate(values, knowledge, groups=levels, **asdict(self.options))

    # What follows serves the rest of the package, and is no part of the public API.

    def map_of(self, states: NDArray) -> CalibrationMap:
        """One map for all of ``states``, (time, level, y, x), whose groups are the levels."""
        if self._rings is not None:
            raise ValueError("Bands are not a map of each value. Leave band_width unset.")
        return self._by_level(states).map

    @cached_property
    def fingerprint(self) -> str:
        """Differs between calibrators that behave differently, so that runs can be cached."""
        rings = [ring.tolist() for ring in self._rings or []]
        described = (self.options, self._shape, [known.to_dict() for known in self._knowledge])
        return hashlib.sha256(repr((__version__, described, rings)).encode()).hexdigest()


def _gaussian(level: NDArray) -> Knowledge:
    """One Gaussian. Point masses stay as they are, and then it describes the other values."""
    fitted = Knowledge.fit(level, n_components=1)
    return fitted if any(fitted.point_masses) else Knowledge.normal(fitted.mean, fitted.std)


def _warn_of_bounds(fields: NDArray) -> None:
    for index, level in enumerate(fields.swapaxes(0, 1)):
        if piles := [bound for bound in point_mass_bounds(Pool.of(level))[0] if np.isfinite(bound)]:
            warn(
                f"Level {index} of snapshots piles up at {piles[0]:g}, as rain does at 0. Bands "
                "rescale waves, so they keep no such bound, and can give values beyond it. To "
                "keep it, leave band_width unset."
            )
            return


def _spectrum(fields: NDArray, name: str) -> NDArray:
    refuse_infinite(fields, name)
    if np.isnan(fields).any():
        raise ValueError(
            f"{name} has NaN, and a field with gaps has no spectrum. Fill them, or leave "
            "band_width unset."
        )
    return np.fft.fft2(fields.astype(np.float64))


def _signed(amplitudes: NDArray) -> NDArray:
    """Each amplitude with both signs: a symmetric sample, whose variance is the ring's energy."""
    return np.array([amplitudes, -amplitudes])


def _ring_numbers(rings: list[NDArray], spectrum: NDArray) -> NDArray:
    """Which ring each Fourier coefficient is in, or −1 for none."""
    numbers = np.full(spectrum.size, -1)
    numbers[np.concatenate(rings)] = np.repeat(np.arange(len(rings)), list(map(len, rings)))
    return numbers


def _rings(shape: tuple[int, ...], width: float, finest: float) -> list[NDArray]:
    levels = shape[0]
    wavenumber = wavenumbers(shape[1:], [True, True]).ravel()
    ring = np.where((wavenumber > 0) & (wavenumber <= finest), wavenumber // width, -1)
    rings = [np.flatnonzero(ring == number) for number in np.unique(ring[ring >= 0])]
    return [level * wavenumber.size + ring for level in range(levels) for ring in rings]
