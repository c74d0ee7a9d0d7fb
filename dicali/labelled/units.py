"""Convert between the units of two inputs, or refuse."""

import warnings
from contextlib import suppress
from functools import cache


@cache
def conversion(source: str, target: str) -> tuple[float, float] | None:
    """``(scale, offset)`` from one CF unit to another, or None if there is none.

    A mass of water per area counts as its depth, so rain converts between a flux and mm a day.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from cf_xarray.units import units  # pint, taught CF's spelling; slow to import

    for power in (0, -1, 1):
        with suppress(Exception):  # pint's parser raises many kinds
            ends = [units.Quantity(value, source) for value in (0.0, 1000.0)]
            if power:
                ends = [end * units.Quantity(1000.0, "kg m-3") ** power for end in ends]
            offset, far = (float(end.to(target).magnitude) for end in ends)
            return (far - offset) / 1000, offset
    return None


def to_units_of_preds(source: object, target: object, name: str) -> tuple[float, float]:
    """``(scale, offset)`` from the units of ``name`` to those of the predictions."""
    if bool(source) != bool(target):
        warnings.warn(
            f"Only one of preds and {name} states its units ({source or target}). Both are taken "
            "to be in them.",
            stacklevel=2,
        )
    if not source or not target or str(source).strip() == str(target).strip():
        return 1.0, 0.0
    found = conversion(str(source), str(target))
    if found is None:
        raise ValueError(
            f"preds is in {target!r} and {name} is in {source!r}, which cannot be converted. "
            "Convert one, and set its 'units' attribute."
        )
    return found
