"""A damaged or oversized file is refused in one line, as it loads."""

import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import torch

from dicali import (
    CalibrationMap,
    ErrorModel,
    Knowledge,
    KSDCalibrationCallback,
    KSDLayer,
    XarrayMap,
)

FIXTURES = Path(__file__).parent / "fixtures"
NAN = float("nan")


def saved(name):
    return json.loads((FIXTURES / f"{name}.json").read_text())


def refused_file(kind, content):
    Path("bad.json").write_text(content if isinstance(content, str) else json.dumps(content))
    with pytest.raises(ValueError, match="bad.json") as caught:
        kind.load("bad.json")
    assert len(str(caught.value)) < 500 and "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("name", ["knowledge-v1", "knowledge-v2", "knowledge-v3"])
@pytest.mark.parametrize(
    ("key", "spoil"),
    [
        ("quantiles", lambda old: [*old[:500], NAN, *old[501:]]),
        ("quantiles", lambda old: old[::-1]),
        ("quantiles", lambda old: old[:1]),
        ("levels", lambda old: old[::-1]),
        ("weights", lambda old: []),
        ("weights", lambda old: [-item for item in old]),
        ("stds", lambda old: [0] * len(old)),
        ("means", lambda old: [old] * 9999),
        ("mean", lambda old: "x" * 9999),
        ("std", lambda old: -1),
        ("size", lambda old: 10**400),
        ("bounds", lambda old: [3, 4]),
    ],
)
def test_a_knowledge(name, key, spoil):
    good = saved(name)
    assert "damaged" in refused_file(Knowledge, good | {key: spoil(good[key])})


@pytest.mark.parametrize(
    "change", [{"point_masses": [7, 0]}, {"point_masses": [0, 0.5]}, {"interior": None}]
)
def test_point_masses(change):
    assert "damaged" in refused_file(Knowledge, saved("knowledge-v3") | change)


@pytest.mark.parametrize(
    "curve",
    [
        {"x": [1], "y": [1]},
        {"x": [0, 1], "y": [0, NAN]},
        {"x": [0, 1], "y": [0, np.inf]},
        {"x": [0, 1], "y": [1, 0]},
    ],
)
def test_a_map_in_a_file_or_a_checkpoint(curve):
    spoilt = saved("map-v1") | {"curves": [{"group": None, "bounds": [None, None], **curve}]}
    assert "damaged" in refused_file(CalibrationMap, spoilt)
    with pytest.raises(ValueError, match="checkpoint's map is damaged"):
        KSDCalibrationCallback([0.0, 1.0]).load_state_dict(spoilt)


def test_an_error_model():
    assert "damaged" in refused_file(ErrorModel, saved("error-model-v1") | {"pooled": NAN})


@pytest.mark.parametrize("kind", [Knowledge, CalibrationMap, ErrorModel])
def test_json_that_nests_too_deeply(kind):
    assert "nested more than 32" in refused_file(kind, "[" * 100_000 + "]" * 100_000)


def test_brackets_in_a_label_are_no_nesting_and_a_knowledge_has_a_size():
    spoilt = saved("map-v1")
    spoilt["curves"][0]["group"] = label = '\\"' + "[" * 99
    Path("map.json").write_text(json.dumps(spoilt))
    assert CalibrationMap.load("map.json")([0.5], [label]) == pytest.approx(11)
    assert "limit for a knowledge file is 20 MB" in refused_file(Knowledge, " " * 21_000_000)


@pytest.mark.parametrize(
    ("key", "spoil"),
    [
        ("segments", lambda old: old.index_fill(2, torch.tensor(1), NAN)),
        ("segments", lambda old: old.flip(2)),
        ("segments", lambda old: old[..., :3]),
        ("limits", lambda old: old.flip(1)),
        ("labels", lambda old: old[:-1]),
    ],
)
def test_a_layer(key, spoil):
    state = torch.load(FIXTURES / "layer-v1.pt")
    with pytest.raises(ValueError, match="damaged.*Fit the layer again"):
        KSDLayer([0.0, 1.0]).load_state_dict(state | {key: spoil(state[key])})


@pytest.mark.parametrize(
    ("name", "group"), [("labelled-map-v1", None), ("labelled-map-v2", "variable_0")]
)
@pytest.mark.parametrize("fault", ["NaN", "falling", "one point", "labels"])
def test_a_labelled_map(name, group, fault):
    shutil.copy(FIXTURES / f"{name}.nc", "bad.nc")
    with netCDF4.Dataset("bad.nc", "a") as file:
        dataset = file[group] if group else file
        curves = dataset["curves"]
        if fault == "labels":
            dataset.levels = "[[1, 2, 3]]"
        elif fault == "one point":
            curves[..., 2:] = NAN
        else:
            curves[..., 1, 3] = NAN if fault == "NaN" else -1e9
    with pytest.raises(ValueError, match="bad.nc is damaged.*Fit the map again"):
        XarrayMap.load("bad.nc")


def flood():
    text = "&a0 [1,1,1,1,1,1,1,1,1,1]"
    for n in range(1, 12):
        text = f"&a{n} [{text}" + f",*a{n - 1}" * 9 + "]"
    return text


@pytest.mark.parametrize("command", [["compare", "lds"], ["fit"]])
@pytest.mark.parametrize(
    ("value", "words"),
    [
        (flood(), "aliases"),
        ("&a [*a]", "themselves"),
        ("[" * 5000, "nested"),
        ("x" * 3_000_000, "2 MB"),
    ],
    ids=["flood", "circle", "nesting", "size"],
)
def test_a_configuration(refused, command, value, words):
    Path("c.yaml").write_text(f"max_epochs: {value}\n")
    line = refused(*command, "--config", "c.yaml")
    assert words in line and len(line) < 300
