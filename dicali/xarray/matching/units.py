"""Convert between the units of two inputs, as UDUNITS and real files spell them, or refuse."""

import re
import unicodedata
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dicali.support.warning import warn
from dicali.xarray.matching.unit_libraries import has_udunits, linear_conversion

#: Spellings that UDUNITS refuses, or worse, reads as something else: "degrees C" as an angle
#: times a charge, "mb" as millibarns, and "mm/3hr" as a third of a millimetre-hour.
_SPELLINGS = {
    r"(?:\bdeg(?:ree)?s?|°|º|^o?)[ _.]*(?:c|celsius|celcius|centigrade)\b": "degC",
    r"(?:\bdeg(?:ree)?s?|°|º|^o?)[ _.]*(?:f|fahrenheit)\b": "degF",
    r"(?:\bdeg(?:ree)?s?|°|º)[ _.]*(?:k|kelvin)\b": "K",
    r"^tenths? (?:of )?(?:an? )?": "0.1 ",
    r"\bdelta_?(?=deg)| of water(?: equivalent)?| w\.?e\.?(?=\W|$)": "",
    r"^(?:fraction|dimensionless|unitless|none|-|\(?0 ?- ?1\)?)$": "1",
    r"^mb$": "mbar",
    r"^hpa$": "hPa",
    r"^mph$": "mile/hour",
    r"^gpm$": "m",
    r"^(?:cfs|cusecs?|ft3s-1)$": "ft3 s-1",
    r"^kcfs$": "1000 ft3 s-1",
    r"^(?:cms|cumecs?|m3s-1)$": "m3 s-1",
    r"\bcubic[ _](?:feet|foot)\b": "ft3",
    r"\bcubic[ _]met(?:er|re)s?\b": "m3",
    r"^(?-i:MM)\b": "mm",
    r"^ms\^?-1$": "m s-1",
    r"^wm\^?-2$": "W m-2",
    r"(?<![\w.])mon\b": "month",
    r"/ ?(\d+) ?([a-z]+)$": r"/(\1 \2)",
}
_SALINITY = re.compile(r"psu|pss-?(78)?|practical[ _]salinity[ _]units?|ppt|‰|per ?mille?", re.I)
_SALINITY_NAME = re.compile(r"salinity|^(so|sos|sss|psal|salt?)\b", re.I)
#: The standard names of quantities from 0 to 1.
FRACTIONS = r"^(relative|specific)_humidity$|_fraction($|_of_)|albedo"
#: What makes a temperature a difference, in a standard name and in the cell methods.
_DIFFERENCE = (
    r"(^|_)(anomaly|difference|change|increment|depression|excess|range)($|_)|standard_error"
)
_SPREAD = r":\s*(range|standard_deviation)\b"
#: What suggests so in a name, where no attribute says.
_SOUNDS_LIKE = r"\banomal(y|ies)\b|^(dtr|delta)\b|(temperature|diurnal|daily) (range|difference)\b"


class Quantity(NamedTuple):
    """What an input's metadata say about its values."""

    units: str
    #: Its name, standard name, long name and cell methods.
    words: str
    #: None if only its name suggests so.
    is_difference: bool | None
    #: The seconds that a value covers, one number or one for each.
    duration: Any = None

    @classmethod
    def of(cls, name: object, attrs: dict[Any, Any], duration: Any = None) -> "Quantity":
        """What a variable's attributes say of its units and of its kind."""
        keys = ("standard_name", "long_name", "cell_methods")
        words = " ".join(map(str, [name or "", *(attrs.get(key, "") for key in keys)]))
        words = words.replace("_", " ")
        units = str(attrs.get("units", "")).strip()
        stated = str(attrs.get("units_metadata", ""))
        standard = str(attrs.get("standard_name", ""))
        if "on_scale" in stated or "difference" in stated:
            return cls(units, words, "difference" in stated, duration)
        spread = re.search(_SPREAD, str(attrs.get("cell_methods", "")))
        if spread or "delta" in units or re.search(_DIFFERENCE, standard):
            return cls(units, words, True, duration)
        suggested = not standard and re.search(_SOUNDS_LIKE, words, re.I)
        return cls(units, words, None if suggested else False, duration)

    def with_implied_units(self, other: "Quantity") -> "Quantity":
        """CF lets a fraction leave out its units."""
        is_fraction = re.search(r"\bfraction\b|albedo", f"{self.words} {other.words}")
        implied = not self.units and is_fraction and plain_conversion(other.units, "1")
        return self._replace(units="1") if implied else self


class Conversion(NamedTuple):
    """values × scale + offset. The scale is one for each value where months' lengths enter."""

    scale: Any = 1.0
    offset: float = 0.0
    #: What was done, or "" for nothing.
    description: str = ""


def convert(source: Quantity, target: Quantity, name: str) -> Conversion:
    """From the units of ``name`` to those of the predictions."""
    as_given = source
    source = as_given.with_implied_units(target)
    target = target.with_implied_units(as_given)
    if bool(source.units) != bool(target.units):
        warn(
            f"Only one of preds and {name} states its units ({source.units or target.units}). "
            "Both are taken to be in them."
        )
    if not source.units or not target.units or source.units == target.units:
        return Conversion()
    done = f"{source.units} to {target.units}"
    spelled = _spelled(source, target)
    # "mm/month" is a total over each month, since months differ in length.
    given, wanted = (re.sub(r" ?(/ ?month|month\^?-1)$", "", spelling) for spelling in spelled)
    words = f"{source.words} {target.words}"
    monthly = [given, wanted] != spelled
    if conversion := plain_conversion(given, wanted):
        stated = {source.is_difference, target.is_difference}
        scale, offset = conversion
        if offset and stated != {False}:
            if True not in stated:
                warn(
                    f"Only a name says that this is a difference, so {done} gets no offset. Set "
                    "the attribute units_metadata to 'temperature: difference' if that is right, "
                    "and otherwise to 'temperature: on_scale'."
                )
            return Conversion(scale, 0.0, f"{done}, as a difference")
        return Conversion(scale, offset, done)
    if factor := _as_water(given, wanted, words):
        return Conversion(factor, 0.0, done)
    if _accumulates(given, wanted, words):
        # A total becomes a rate by dividing by its duration, and a rate a total by multiplying.
        for total, power in ((source, -1), (target, 1)):
            rate = f"({given}) s{power}"
            if factor := _scale(rate, wanted) or _as_water(rate, wanted, words):
                seconds = _duration(total, source, monthly, name)
                return Conversion(factor * seconds**power, 0.0, f"{done}, through the time step")
    raise ValueError(
        f"preds is in {target.units!r} and {name} is in {source.units!r}, which cannot be "
        "converted. Correct the one that is wrong: set its 'units' attribute, or give --units or "
        "--reference-units."
        + ("" if has_udunits() else " With cf-units, more spellings are known.")
    )


@cache
def plain_conversion(source: object, target: object) -> tuple[float, float] | None:
    """``(scale, offset)`` from one unit to another, or None if there is none."""
    if not source or not target:
        return None
    source_factor, bare_source = _without_factor(_respelled(str(source)))
    target_factor, bare_target = _without_factor(_respelled(str(target)))
    conversion = linear_conversion(bare_source, bare_target)
    if conversion is None:
        return None
    scale, offset = conversion
    scale = scale * source_factor / target_factor
    # Rounding takes out the libraries' last digits, so that equal units give exactly 1 and 0.
    return float(f"{scale:.14g}"), float(f"{offset / target_factor:.14g}")


def _without_factor(units: str) -> tuple[float, str]:
    """Tenths of a degree as 0.1 and the degree. A library would lose the scale's zero in them."""
    match = re.fullmatch(r"[\d\s.*/()^eE+-]*(deg[CF])[\d\s.*/()^eE+-]*", units)
    if match is None or match[1] == units:
        return 1.0, units
    in_degrees = linear_conversion(units.replace(match[1], " K "), "K")
    return (in_degrees[0], match[1]) if in_degrees else (1.0, units)


def is_unit(text: str) -> bool:
    """Whether this could be a quantity's units, as opposed to a remark or a number."""
    known = _SALINITY.fullmatch(text) or plain_conversion(text, text)
    return bool(known and (text == "1" or re.search(r"[^\d\s.,+eE-]", text)))


def _respelled(units: str) -> str:
    units = unicodedata.normalize("NFKC", units.replace("º", "°")).strip()
    units = units.replace("−", "-").replace("μ", "u").replace("·", " ")
    for pattern, spelling in _SPELLINGS.items():
        units = re.sub(pattern, spelling, units, flags=re.I)
    return units


def _spelled(source: Quantity, target: Quantity) -> list[str]:
    """Both units, with every salinity scale, which all put sea water near 35, as one."""
    units = [_respelled(quantity.units) for quantity in (source, target)]
    named = any(_SALINITY_NAME.search(quantity.words) for quantity in (source, target))
    stated = [unit for unit in units if _SALINITY.fullmatch(unit)]
    # Elsewhere "ppt" is parts per trillion.
    per_mille = any(_scale(unit, "1e-3") == 1 for unit in units)
    if named or any(unit.lower() != "ppt" or per_mille for unit in stated):
        return ["1e-3" if unit == "1" or _SALINITY.fullmatch(unit) else unit for unit in units]
    return units


def _scale(source: str, target: str) -> float | None:
    """The factor from one unit to another, if that is all that it takes."""
    scale, offset = plain_conversion(source, target) or (None, None)
    return None if offset else scale


def _as_water(source: str, target: str, words: str) -> float | None:
    """The scale between a mass of water on an area and its depth, or between their rates."""
    if re.search(r"snow (depth|thickness)|ice thickness", words) and "lwe" not in words:
        return None
    for mass, depth in (("kg m-2", "mm"), ("kg m-2 s-1", "mm s-1")):
        for given, wanted in ((mass, depth), (depth, mass)):
            first = _scale(source, given)
            second = _scale(wanted, target)
            if first and second:
                return first * second
    return None


def _accumulates(source: str, target: str, words: str) -> bool:
    """Whether this is water or energy. A wave's height in m is no total of a speed in m s-1."""
    amount = re.search(r"\b(mm|cm|in|inch|inches|k?g|[kM]?J|W)(?![a-zA-Z])", f"{source} {target}")
    return bool(amount or re.search(r"precip|rain|snowfall|evap|runoff", words))


def _duration(total: Quantity, source: Quantity, monthly: bool, name: str) -> Any:
    """The seconds over which a total was taken, for each of the source's values."""
    varies = np.ndim(total.duration) > 0
    if total.duration is not None and not varies and not monthly:
        return total.duration
    if (varies or monthly) and np.ndim(source.duration) > 0:
        return source.duration
    if monthly and total is source:
        return 365.25 / 12 * 86_400
    whose = name if total is source else "preds"
    raise ValueError(
        f"{whose} holds totals in {total.units!r}, and the other a rate, but the time step that "
        "would convert them is missing or uneven. Give its units as a rate, as in 'mm day-1': set "
        "its 'units' attribute, or give --units or --reference-units."
    )
