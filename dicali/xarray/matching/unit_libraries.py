"""Ask a library of units how one converts to another.

UDUNITS defines CF's units, and comes with cf-units. That has no wheel for ARM Linux or for macOS
before 15, so there Pint reads the same syntax. It knows fewer rare names, and refuses those.
"""

import re
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np

#: ``(scale, offset)``, or None if there is no such conversion.
Linear = tuple[float, float] | None
#: In kelvin, the zero of each scale that starts elsewhere.
_ZEROS = {"degC": 273.15, "degF": 459.67 * 5 / 9}
#: What UDUNITS knows and Pint lacks, or takes to be slightly different.
_DEFINITIONS = (
    "year = 3.15569259747e7 s = yr",
    "month = year / 12",
    "ppb = 1e-9 = ppbv",
    "ppt = 1e-12 = pptv",
    "ppmv = 1e-6",
    "sverdrup = 1e6 m**3 / s",
    "langley = 41840 J / m**2",
    "dobson = 446.2 umol / m**2 = DU",
)


def linear_conversion(source: str, target: str) -> Linear:
    return (by_udunits if has_udunits() else by_pint)(source, target)


@cache
def has_udunits() -> bool:
    return find_spec("cf_units") is not None


def by_udunits(source: str, target: str) -> Linear:
    """The scale and the offset from one unit to another, or None if there are none."""
    import cf_units

    try:
        with cf_units.suppress_errors():
            source_unit = cf_units.Unit(source)
            wanted = cf_units.Unit(target)
            zero, one, far = source_unit.convert(np.array([0.0, 1.0, 1000.0]), wanted).tolist()
    except ValueError:
        return None
    # UDUNITS also converts between reciprocals, and to logarithms.
    scale = (far - zero) / 1000
    is_straight = np.isfinite([zero, far]).all() and abs(one - zero - scale) <= 1e-6 * scale
    return (scale, zero) if is_straight else None


def by_pint(source: str, target: str) -> Linear:
    try:
        source_unit, wanted, kelvin = map(_quantity, (source, target, "K"))
        scale = float((source_unit / wanted).m_as("dimensionless"))
        gap = _ZEROS.get(source, 0) - _ZEROS.get(target, 0)
        offset = gap * float((kelvin / wanted).m_as("dimensionless")) if gap else 0.0
    except Exception:  # Pint's parser raises errors of many kinds
        return None
    return (scale, offset) if 0 < scale < np.inf else None


def _quantity(units: str) -> Any:
    """From UDUNITS' syntax, in which "m2.s-1" is m² per second."""
    has_power_of_power = re.search(r"(\*\*|\^)[^a-z]*(\*\*|\^)", units)
    if has_power_of_power or not re.fullmatch(r"[\w\s.*/^()%+-]+", units):
        raise ValueError(units)
    units = re.sub(r"(?<=[a-zA-Z)\d])\.(?=[a-zA-Z(])|(?<=[a-zA-Z])-(?=[a-zA-Z])", " ", units)
    units = re.sub(r"(?<![\d.])([a-zA-Z]+)([+-]?\d)(?!\d)", r"\1**\2", units)
    units = re.sub(r"\b(deg[CF])\b", r"delta_\1", units)  # whose zero is added apart
    # UDUNITS reads whole names in any case, and symbols only in their own.
    units = re.sub(r"\b[A-Z][A-Za-z]{3,}\b", lambda name: name[0].lower(), units)
    return _registry().Quantity(1.0) * _registry().parse_expression(units)


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(on_redefinition="ignore")
    for definition in _DEFINITIONS:
        registry.define(definition)
    return registry
