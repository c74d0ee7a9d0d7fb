import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import spearmanr

from dicali import CalibrationWarning, XarrayMap, calibrate, calibrate_joint, calibrate_xarray

MIXING = np.array([[1.0, 0.8, -0.5], [0, 0.6, 0.3], [0, 0, 0.8]])


def pair(rng, size=1500, other=1100):
    return rng.normal(size=(size, 3)), 5 + np.exp(rng.normal(size=(other, 3)) @ MIXING / 2)


def dependence_error(values, reference):
    whole = [
        sample[~np.isnan(sample).any(axis=1)] for sample in map(np.asarray, (values, reference))
    ]
    return np.abs(spearmanr(whole[0]).statistic - spearmanr(whole[1]).statistic).max()


@given(st.integers(0, 999), st.sets(st.sampled_from(["gaps", "ties", "collinear", "units"])))
def test_each_variable_keeps_its_values_and_the_dependence_follows(seed, faults):
    rng = np.random.default_rng(seed)
    preds, reference = pair(rng)
    if "collinear" in faults:
        reference[:, 1] = reference[:, 0] + 1e-9 * reference[:, 1]
    if "ties" in faults:
        reference[:, 2] = (reference[:, 2] - 5.8).clip(0)
    if "units" in faults:
        reference *= [1e-8, 1, 1e8]
    if "gaps" in faults:
        preds[rng.random(preds.shape) < 0.05] = reference[rng.random(reference.shape) < 0.05] = (
            np.nan
        )
    result = calibrate_joint(preds, reference, transport=1)
    for k in range(3):
        alone = calibrate(preds[:, k], reference[:, k], transport=1).values
        np.testing.assert_array_equal(np.sort(result.values[:, k]), np.sort(alone))
        np.testing.assert_array_equal(np.isnan(result.values[:, k]), np.isnan(alone))
    assert (
        dependence_error(result.values, reference) < 0.06 < 0.4 < dependence_error(preds, reference)
    )
    assert dependence_error(result.map(rng.normal(0.5, 1, (1200, 3))), reference) < 0.12


def test_predictions_that_are_collinear_or_constant_stay_finite(rng):
    preds, reference = pair(rng)
    preds[:, 1] = preds[:, 0]
    preds[:, 2] = 3
    with pytest.warns(CalibrationWarning, match="constant"):
        assert np.isfinite(calibrate_joint(preds, reference).values).all()


def test_tensors_groups_and_seeds(rng):
    preds, reference = (torch.tensor(a).float().reshape(2, -1, 3) for a in pair(rng, 1200, 1200))
    reference[1] *= torch.tensor([1, -1, 1])
    groups = np.array([["a"], ["b"]])
    values = calibrate_joint(preds, reference, groups=groups).values
    assert values.dtype == torch.float32 and values.shape == preds.shape
    assert max(map(dependence_error, values, reference)) < 0.06
    by_group = calibrate_joint(preds, dict(zip("ab", reference, strict=True)), groups=groups)
    assert torch.equal(by_group.values, values)
    assert not torch.equal(calibrate_joint(preds, reference, groups=groups, seed=1).values, values)


def test_columns_are_matched_by_name(rng):
    preds, reference = (pd.DataFrame(sample, columns=list("abc")) for sample in pair(rng))
    result = calibrate_joint(preds, reference[list("cab")])
    np.testing.assert_array_equal(
        result.values, calibrate_joint(preds.values, reference.values).values
    )
    np.testing.assert_array_equal(result.map(preds[list("bca")]), result.values[:, [1, 2, 0]])
    for other, message in (
        (reference[list("ab")], "'c' is on one side"),
        (np.ones((9, 2)), r"\(\.\.\., 3\)"),
    ):
        with pytest.raises(ValueError, match=message):
            calibrate_joint(preds, other)


def test_datasets_in_any_units(rng):
    preds, reference = (
        xr.Dataset({name: ("time", a[:, k], {"units": "m"}) for k, name in enumerate("abc")})
        for a in pair(rng)
    )
    expected = calibrate_joint(*(side.to_dataarray().T for side in (preds, reference))).values
    in_cm = {name: (100 * preds[name]).assign_attrs(units="cm") for name in "bc"}
    fitted = XarrayMap.fit(preds, reference[list("cba")], joint=True)
    np.testing.assert_allclose(fitted(preds).to_dataarray().T, expected)
    np.testing.assert_allclose(fitted(preds.assign(in_cm)).b, 100 * expected[:, 1])
    for call in (
        lambda: fitted(preds[list("ab")]),
        lambda: calibrate_xarray(preds, reference[list("ab")], joint=True),
        lambda: calibrate_xarray(preds[list("ab")], reference, joint=True),
    ):
        with pytest.raises(ValueError, match="same variables on both sides.*has no c"):
            call()


def test_a_minimum_above_its_maximum_gets_a_warning_that_the_range_avoids(rng):
    def days(spread, gap):
        high = rng.normal(0, spread, 900)
        return xr.Dataset(
            {"tasmax": ("time", high), "tasmin": ("time", high - rng.gamma(*gap, 900))}
        )

    preds = days(1, (9, 1))
    reference = days(5, (1, 1))
    with pytest.warns(CalibrationWarning, match="tasmin is above tasmax at"):
        calibrate_xarray(preds, reference)
    ranged = (
        side.assign(dtr=side.tasmax - side.tasmin).drop_vars("tasmin")
        for side in (preds, reference)
    )
    assert calibrate_xarray(*ranged, joint=True, bounds={"dtr": (0, None)}).dtr.min() >= 0


def test_strength_is_a_share_of_the_reordering_too(rng):
    preds, reference = rng.normal(size=(2, 2000, 2))
    reference[:, 1] = 0.95 * reference[:, 0] + 0.3 * reference[:, 1]
    none = calibrate_joint(preds, reference, strength=0).values
    half = calibrate_joint(preds, reference, strength=0.5).values
    whole = calibrate_joint(preds, reference, strength=1).values
    np.testing.assert_array_equal(none, preds)
    assert 0.3 < np.corrcoef(half.T)[0, 1] < 0.7 < 0.9 < np.corrcoef(whole.T)[0, 1]
    preds_set = xr.Dataset({"a": ("time", preds[:, 0]), "b": ("time", preds[:, 1])})
    other = xr.Dataset({"a": ("time", reference[:, 0]), "b": ("time", reference[:, 1])})
    xr.testing.assert_equal(calibrate_xarray(preds_set, other, joint=True, strength=0), preds_set)
