"""Notice a code for missing values by how it stands apart, whatever number it is."""

import numpy as np
from numpy.typing import NDArray

from dicali.xarray.checking.samples import SampledInput

_FEWEST_REPEATS = 3
#: A file may have so many codes at one end, as for "missing", "trace" and "not measured".
_MOST_CODES = 3
#: With fewer distinct values the input is a category, and with up to the second it is coarse.
_FEWEST_DISTINCT = 8
_COARSE = 50
#: How far a code lies from the real values, in their range. Zero is often real, even beyond a gap.
_GAP = 0.5
_GAP_IF_COARSE = 1.0
_GAP_OF_ZERO = 2.0
_COMMON = 0.2
#: Packing leaves dry days a little below 0, but by less than this share of a wet day.
_PACKING_ERROR = 0.005


def repeated_code(side: SampledInput) -> str | None:
    """Values that come again and again, well beyond all the others."""
    cells = side.sample.values
    varies = np.fmin.reduce(cells, axis=1) < np.fmax.reduce(cells, axis=1)
    values = cells[varies][np.isfinite(cells[varies])]
    distinct, counts = np.unique(values, return_counts=True)
    codes = _codes_at_start(distinct, counts) + _codes_at_start(distinct[::-1], counts[::-1])
    if not codes:
        return None
    listed = " or ".join(f"{code:g}" for code in codes)
    flags = " ".join(f"--fill-value={code:g}" for code in codes)
    return (
        f"{np.isin(values, codes).mean():.1%} of a sample of {side.name} are {listed}, well "
        "beyond all the other values, which looks like a code for missing ones. It is used as a "
        f"real value. Mask it ({flags}), or if it is real, turn this check off (--no-fill-check, "
        "or check_fill=False)."
    )


def _codes_at_start(distinct: NDArray, counts: NDArray) -> list[float]:
    """The most of the first few distinct values that are all repeated, and stand apart."""
    for n_codes in range(_MOST_CODES, 0, -1):
        real = distinct[n_codes:]
        if real.size < _FEWEST_DISTINCT or counts[:n_codes].min() < _FEWEST_REPEATS:
            continue
        is_common = counts[:n_codes].sum() > _COMMON * counts.sum()
        if is_common and 0 in distinct[:n_codes]:  # as sunshine is 0 at night
            continue
        if _stands_apart(distinct[n_codes - 1], real, counts[n_codes:]):
            return distinct[:n_codes].tolist()
    return []


def _stands_apart(code: float, real: NDArray, counts: NDArray) -> bool:
    """``real`` are the other distinct values, beginning with the nearest."""
    shares = counts.cumsum() / counts.sum()
    near, far = real[np.searchsorted(shares, [0.01, 0.99])]
    has_dry_days = real[0] == 0 and counts[0] > _FEWEST_REPEATS
    if has_dry_days and code < -_PACKING_ERROR * far < 0:
        return True
    gap = abs(code - real[0])
    if code == 0:
        return gap > _GAP_OF_ZERO * np.ptp(real)
    if real.size < _COARSE:
        return gap > _GAP_IF_COARSE * np.ptp(real)
    return gap > _GAP * abs(far - near)
