"""Arrays as people hold them: labelled, masked, or with fill values left in."""

import uuid
import warnings
from collections import deque

import dask.array
import netCDF4
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from dicali import (
    CalibrationWarning,
    Knowledge,
    KSDLayer,
    calibrate,
    estimate_skill,
    ksd,
    squared_wasserstein,
)

NORMAL = Knowledge.normal(0, 1)
BY_GROUP = {0: Knowledge.normal(250, 1), 1: Knowledge.normal(300, 1)}


def run(preds, **arguments):
    return calibrate(preds, BY_GROUP, max_steps=0, **arguments).values


@given(st.integers(0, 999), st.permutations("xyz"), st.permutations("xyz"), st.integers(1, 3))
def test_dataarrays_are_matched_by_dimension_and_coordinate(seed, order, own, count):
    rng = np.random.default_rng(seed)
    coords = {dim: np.arange(6.0) / 10 for dim in "xyz"}
    preds = xr.DataArray(rng.normal(size=(6, 6, 6)), coords).transpose(*order)
    weights = xr.DataArray(rng.random((6,) * count), {d: coords[d] for d in own[:count]})
    groups = (weights > weights.median()).astype(int)
    plain = {"groups": groups, "weights": weights}
    expected = run(preds.values, **{k: v.broadcast_like(preds).values for k, v in plain.items()})
    shuffled = {k: v.isel({own[0]: rng.permutation(6)}) for k, v in plain.items()}
    np.testing.assert_allclose(run(preds, **shuffled), expected)


def test_series_and_frames_are_matched_by_index(rng):
    frame = pd.DataFrame({"p": rng.normal(size=60), "g": np.arange(60) % 2, "w": rng.random(60)})
    expected = run(frame.p.values, groups=frame.g.values, weights=frame.w.values)
    preds = frame.p.sort_values()
    np.testing.assert_allclose(run(preds, groups=frame.g, weights=frame.w), expected[preds.index])
    np.testing.assert_allclose(
        run(preds.to_xarray(), groups=frame.g.astype("category"), weights=frame.w[::-1]),
        expected[preds.index],
    )
    table = Knowledge.by_group(preds, frame.g)
    assert table[1].mean == pytest.approx(frame.p[1::2].mean())
    assert estimate_skill(preds, frame.p) == pytest.approx(1)
    fitted = calibrate(preds, BY_GROUP, groups=frame.g).map
    np.testing.assert_array_equal(fitted(preds[:5], frame.g) > 275, frame.g[preds.index[:5]])

    wide = pd.DataFrame(rng.normal(size=(12, 12)), columns=list("abcdefghijkl"))
    labels = np.arange(12) % 2
    by_row, by_column = (pd.Series(labels, axis)[::-1] for axis in wide.axes)
    np.testing.assert_array_equal(
        run(wide, groups=by_row), run(wide.values, groups=labels[:, None])
    )
    np.testing.assert_array_equal(run(wide, groups=by_column), run(wide.values, groups=labels))


@pytest.mark.parametrize(
    ("preds", "groups", "message"),
    [
        (pd.Series(range(9), range(1, 10)), pd.Series([0] * 9), "has 9 along its index"),
        (pd.Series(range(9)), pd.Series([0] * 9, [0] * 9), "no single entry"),
        (pd.Series(range(9)), pd.Series([0] * 8 + [None], dtype="Int64"), "missing"),
        (xr.DataArray(np.eye(9), dims=("y", "x")), xr.DataArray([0] * 9, dims="lat"), "'lat'"),
        (xr.DataArray(np.eye(9), dims=("y", "x")), xr.DataArray([0] * 8, dims="y"), "8 entries"),
        (pd.DataFrame(np.eye(9)), pd.Series([0] * 9), "not plainly one of the axes"),
        (np.arange(9), np.ma.masked_equal([0] * 8 + [1], 1), "masked"),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(preds, groups, message):
    with pytest.raises(ValueError, match=message):
        run(preds, groups=groups)


def test_named_labels_on_a_bare_array_warn_only_where_position_is_in_doubt(rng):
    groups = xr.DataArray(np.arange(12) % 2, dims="lat")
    assert (run(rng.normal(size=(9, 12)), groups=groups)[:, 1] > 275).all()
    with pytest.warns(CalibrationWarning, match="matched by position"):
        run(rng.normal(size=(12, 12)), groups=groups)


def in_a_file(masked):
    file = netCDF4.Dataset(f"{uuid.uuid4()}.nc", "w")
    dims = [file.createDimension(f"d{n}", size) for n, size in enumerate(masked.shape)]
    file.createVariable("v", "f8", dims)[:] = masked
    return file["v"]


@pytest.mark.parametrize(
    "hold",
    [
        lambda masked: masked,
        list,
        deque,
        lambda masked: tuple(list(row) for row in masked),
        lambda masked: [masked[0].data, *masked[1:]],
        lambda masked: dask.array.from_array(masked, chunks=2),
        in_a_file,
    ],
)
def test_masks_survive(rng, hold):
    data = rng.normal(size=(4, 10))
    data[1:, 3] = 77
    masked = np.ma.masked_equal(data, 77)
    clean = masked.compressed()
    result = calibrate(hold(masked), NORMAL)
    for values in (result.values, result.map(hold(masked))):
        np.testing.assert_array_equal(values.mask, masked.mask)
        np.testing.assert_array_equal(values.compressed(), calibrate(clean, NORMAL).values)
    assert Knowledge.fit(hold(masked)).std == pytest.approx(clean.std())
    assert calibrate(clean, {1: hold(masked)}, groups=1).values.max() < 9
    assert ksd(hold(masked), NORMAL) == ksd(clean, NORMAL)
    assert squared_wasserstein(clean, hold(masked)) == 0


@pytest.mark.filterwarnings("ignore:.*prototype stage")
def test_a_masked_tensor():
    data = torch.arange(12.0)
    values = calibrate(torch.masked.masked_tensor(data, data < 10), NORMAL).values
    torch.testing.assert_close(
        values.get_data()[values.get_mask()], calibrate(data[:10], NORMAL).values
    )


@pytest.mark.parametrize("fill", [-9999, -99.9, 1e20, 9.96921e36])
@pytest.mark.parametrize(
    "call",
    [
        Knowledge.fit,
        lambda x: Knowledge.by_group(x, np.arange(200) % 2),
        lambda x: calibrate(x, NORMAL),
        lambda x: calibrate(np.arange(9), {1: x}, groups=1),
        lambda x: calibrate(np.arange(9), NORMAL).map(x),
        lambda x: KSDLayer(NORMAL).fit(x),
        lambda x: ksd(x, NORMAL),
        lambda x: squared_wasserstein([1.0], x),
    ],
)
def test_a_likely_fill_value_gets_a_warning(rng, call, fill):
    values = rng.normal(280, 5, 200).astype(np.float32)
    call(values)
    values[:5] = fill
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(values)
    assert any("looks like a fill value" in str(warning.message) for warning in caught)
