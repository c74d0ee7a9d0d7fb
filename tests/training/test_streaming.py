"""Past its memory limit, an epoch gives what it would have given whole."""

import tracemalloc

import numpy as np
import pytest
import torch
from helpers import loader, module_of, trainer
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.data import DataLoader

from dicali import CalibrationWarning, Knowledge, KSDCalibrationCallback, calibrate
from dicali.training.epoch import collecting

ECHO = module_of(lambda x, y: {"preds": x, "target": y})
SHAPE = (30, 300, 20)
#: From standard normal values to a variable, given each sample's place in the epoch.
KINDS = {
    "pressure": lambda z, time: 1e5 + 800 * z,
    "tiny": lambda z, time: 1e-9 * np.exp(z / 2),
    "drifting": lambda z, time: z + 40 * time,
    "widening": lambda z, time: z * 10 ** (3 * time),
    "rain": lambda z, time: z.clip(0) ** 2,
    "two peaks": lambda z, time: z + 30 * (z > 0.4),
}


@pytest.mark.filterwarnings("ignore::dicali.CalibrationWarning")
@given(
    st.integers(0, 99),
    st.sampled_from(list(KINDS)),
    st.sampled_from([np.float32, np.float64]),
    st.sampled_from([{"max_steps": 0}, {"transport": 1, "max_steps": 0}]),
    st.sampled_from([{}, {"groups": np.arange(20) % 3}, {"weights": np.linspace(0, 1.5, 20)}]),
    st.booleans(),
)
@settings(max_examples=15)
def test_streamed_scores_and_maps_are_the_exact_ones(seed, kind, dtype, options, layout, gaps):
    rng = np.random.default_rng(seed)
    time = np.linspace(0, 1, 30)[:, None, None]
    truth, noise = rng.normal(size=(2, *SHAPE))
    preds = KINDS[kind](0.7 * truth + 0.4 * noise + 0.2, time).astype(dtype)
    target = KINDS[kind](truth, time).astype(dtype)
    knowledge = Knowledge.fit(target)
    if gaps:
        target[:, ::3] = preds[:, ::9] = np.nan
    actual = []
    for limit in ("1GB", "100kB"):
        callback = KSDCalibrationCallback(knowledge, memory_limit=limit, **options, **layout)
        batches = loader(torch.tensor(preds), torch.tensor(target), size=2)
        (logged,) = trainer(callback).validate(ECHO, batches, verbose=False)
        actual.append((logged, callback.map(preds, layout.get("groups"))))
    (exact, values), (streamed, approximate) = actual
    assert streamed.keys() == exact.keys()
    for key, value in exact.items():
        tolerance = {"mse": 0.005 * value, "w2sq": 0.001 * knowledge.std**2}
        # Beside a spike in the mixture, KSD turns on a few values' last digits.
        tolerance["ksd"] = (0.2 if kind == "rain" else 0.02) * abs(value) + 0.01
        assert streamed[key] == pytest.approx(value, abs=tolerance[key.split("/")[-1]])
    assert np.sqrt(np.nanmean((values - approximate) ** 2)) < 0.05 * knowledge.std


def test_the_descent_on_300_streamed_groups(rng, monkeypatch):
    monkeypatch.setattr(collecting, "DIGEST_MEMORY", 0)  # the fewest bins
    monkeypatch.setattr(collecting.Epoch, "streaming_threshold", lambda *_: 0)
    target = torch.tensor(rng.gamma(6, size=(1500, 300)), dtype=torch.float32)
    preds = 0.6 * target + torch.randn(1500, 300)
    knowledge = Knowledge.fit(target)
    exact, streamed = (
        trainer(
            KSDCalibrationCallback(knowledge, groups=np.arange(300)[None], memory_limit=limit)
        ).validate(ECHO, loader(preds, target, size=250), verbose=False)[0]
        for limit in ("1GB", "1MB")
    )
    assert streamed["val/calibrated/mse"] == pytest.approx(exact["val/calibrated/mse"], rel=0.005)
    assert abs(streamed["val/calibrated/w2sq"] - exact["val/calibrated/w2sq"]) < 0.001 * 6


@pytest.mark.parametrize("stage", ["validate", "predict"])
def test_memory_does_not_grow_with_the_epoch(stage):
    values = torch.randn(50_000)
    peaks = []
    fitted = calibrate(values, Knowledge.normal(0, 1)).map
    module = module_of(lambda _: {"preds": values, "target": values})
    for count in (20, 80):
        arguments = {"refit": "never", "map": fitted} if stage == "predict" else {}
        runner = trainer(
            KSDCalibrationCallback(Knowledge.normal(0, 1), memory_limit="1MB", **arguments)
        )
        quiet = {"return_predictions": False} if arguments else {"verbose": False}
        tracemalloc.start()
        getattr(runner, stage)(module, DataLoader(range(count)), **quiet)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 500_000  # the further values take 24 MB


def test_what_cannot_be_offered_says_so(rng):
    preds = torch.tensor(rng.normal(0.5, 1, 5000))
    knowledge = Knowledge.normal(0, 1)
    batches = loader(preds, preds, size=500)
    callback = KSDCalibrationCallback(knowledge, strength="auto", memory_limit="20kB")
    with pytest.warns(CalibrationWarning, match="Give effective_size, or raise memory_limit"):
        trainer(callback).validate(ECHO, batches, verbose=False)
    exact = calibrate(preds, knowledge, strength="auto")
    assert callback.result.strength == pytest.approx(exact.strength, abs=0.005)
    with pytest.raises(ValueError, match="result.values was not kept. Raise memory_limit"):
        _ = callback.result.values
    with pytest.warns(CalibrationWarning, match='must keep every value.*refit="validation"'):
        outputs = trainer(callback).predict(ECHO, batches)
    torch.testing.assert_close(torch.cat([output["preds"] for output in outputs]), exact.values)


def test_many_short_groups_are_held_since_their_summary_would_be_larger():
    preds = torch.randn(100, 2000)
    peaks = []
    for limit in ("1GB", "1GB", "100kB"):
        arguments = {"groups": np.arange(2000)[None], "max_steps": 0, "memory_limit": limit}
        callback = KSDCalibrationCallback(Knowledge.normal(0, 1), **arguments)
        tracemalloc.start()
        trainer(callback).test(ECHO, loader(preds, preds, size=10), verbose=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.05 * peaks[1] and callback.result.values.shape == preds.shape
