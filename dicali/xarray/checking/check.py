"""Run the tests for each fault on a sample of both inputs, at once or with a lazy result."""

from collections.abc import Hashable, Sequence

import dask
import xarray as xr
from numpy.typing import NDArray

from dicali.core.inputs.fill import suspected_fill
from dicali.support.warning import warn
from dicali.xarray.arguments import FitArguments
from dicali.xarray.checking import cycles
from dicali.xarray.checking.codes import repeated_code
from dicali.xarray.checking.places import chunk_shape, some_cells, with_suspects
from dicali.xarray.checking.quantities import other_quantity
from dicali.xarray.checking.samples import SampledInput, SamplePlan, axis_of
from dicali.xarray.checking.years import other_years
from dicali.xarray.matching.labels import as_list, date_part, label_names
from dicali.xarray.matching.times import find_time

#: The parts of a date that keep the months apart.
_MONTHLY = {"month", "dayofyear", "week", "weekofyear"}


class Check:
    """The comparison of two inputs. For dask input it waits until the result is computed.

    The reference is on the cells of ``preds``, and ``sampled`` are its other dimensions.
    ``conversion`` is the scale and the offset from its units to those of ``preds``.
    """

    def __init__(
        self,
        preds: xr.DataArray,
        reference: xr.DataArray,
        *,
        pooled: Sequence[Hashable],
        sampled: Sequence[Hashable],
        conversion: tuple[float, float],
        settings: FitArguments,
    ) -> None:
        cells = some_cells([preds, reference], [dim for dim in preds.dims if dim not in pooled])
        if not chunk_shape(preds):
            cells = with_suspects(cells, reference, axis_of(reference, sampled))
        time = find_time(preds)
        self._preds = preds
        self._reference = reference
        self._preds_plan = SamplePlan(preds, cells, pooled)
        self._reference_plan = SamplePlan(reference, cells, sampled)
        self._conversion = conversion
        self._settings = settings
        self._pools_time = time is not None and bool(set(time.dims) & set(pooled))

    def run(self) -> str:
        """Read the samples, give the warnings, and say what was compared."""
        return self._compare(self._preds_plan.pieces, self._reference_plan.pieces)

    def tied_to(self, result: xr.Variable) -> xr.Variable:
        """The same lazy values, whose computation also runs this check, once."""
        checked = dask.delayed(self._compare)(self._preds_plan.pieces, self._reference_plan.pieces)
        lazy = result.data
        return result.copy(deep=False, data=lazy.map_blocks(_first, checked, meta=lazy._meta))

    def _compare(
        self, preds_pieces: Sequence[xr.Variable], reference_pieces: Sequence[xr.Variable]
    ) -> str:
        """``run``, on the pieces of each sample, which dask may have computed."""
        preds = SampledInput(
            name="preds",
            data=self._preds,
            sample=self._preds_plan.sample(preds_pieces),
            units_flag="--units",
        )
        reference = SampledInput(
            name="the reference",
            data=self._reference,
            sample=self._reference_plan.sample(reference_pieces),
            units_flag="--reference-units",
            conversion=self._conversion,
        )
        for fault in self._faults(preds, reference):
            warn(fault)
        return f"a sample has the mean {preds.summary}, and the reference's {reference.summary}"

    def _faults(self, preds: SampledInput, reference: SampledInput) -> list[str]:
        """Those of the first kind that has any, since each would upset the tests after it."""
        if self._settings.check_fill:
            if any(suspected_fill(side.sample.finite) is not None for side in (preds, reference)):
                return []  # the fit itself refuses a conventional code
            if codes := _found(repeated_code(preds), repeated_code(reference)):
                return codes
        return _found(other_quantity(preds, reference)) or self._faults_of_dates(preds, reference)

    def _faults_of_dates(self, preds: SampledInput, reference: SampledInput) -> list[str]:
        """Unlike years, months or hours, unless the groups or the pairing keep those apart."""
        if not (self._pools_time and preds.sample.dates and reference.sample.dates):
            return []
        is_paired = self._settings.paired
        parts = [date_part(name) for name in label_names(as_list(self._settings.by))]
        kept_apart = {dated.part for dated in parts if dated}
        seasons = [cycles.POOLED_MONTHS[part] for part in kept_apart & cycles.POOLED_MONTHS.keys()]
        faults = []
        if kept_apart & _MONTHLY or seasons or is_paired:
            faults += _found(
                cycles.stamped_a_month_late(preds, reference)
                or cycles.stamped_a_month_late(reference, preds)
                or cycles.opposite_seasons(preds, reference)
            )
        if "hour" in kept_apart or is_paired:
            faults += _found(cycles.other_time_zone(preds, reference))
        if is_paired or self._has_own_labels_of_time():
            return faults
        if "year" not in kept_apart:
            faults += _found(other_years(preds, reference))
        if not kept_apart & _MONTHLY:
            pooled = seasons[0] if seasons else cycles.ALL_MONTHS
            faults += _found(cycles.other_months(preds, reference, pooled))
        if "hour" not in kept_apart:
            faults += _found(cycles.other_hours(preds, reference))
        return faults

    def _has_own_labels_of_time(self) -> bool:
        """The user's own labels along the time axis may well be seasons or periods."""
        time = find_time(self._preds)
        if time is None or time.name not in self._preds.dims:
            return False
        coords = dict(self._preds.coords)
        keys = [coords.get(key) if isinstance(key, str) else key for key in self._settings.keys]
        return any(time.name in getattr(key, "dims", ()) for key in keys)


def _found(*faults: str | None) -> list[str]:
    return [fault for fault in faults if fault]


def _first(block: NDArray, _: object) -> NDArray:
    return block
