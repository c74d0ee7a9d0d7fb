import pickle

import numpy as np
import pytest
import torch
from torchmetrics import MetricCollection

from dicali import KernelSteinDiscrepancy, Knowledge, SquaredWasserstein, ksd, squared_wasserstein

KNOWLEDGE = Knowledge.mixture([0.3, 0.7], [0, 2e-7], [1e-7, 5e-8])
CASES = {
    "ksd": (lambda: KernelSteinDiscrepancy(KNOWLEDGE), lambda p, t: ksd(p, KNOWLEDGE)),
    "narrow": (
        lambda: KernelSteinDiscrepancy(KNOWLEDGE, bandwidth=0.1),
        lambda p, t: ksd(p, KNOWLEDGE, bandwidth=0.1),
    ),
    "targets": (SquaredWasserstein, squared_wasserstein),
    "knowledge": (
        lambda: SquaredWasserstein(KNOWLEDGE),
        lambda p, t: squared_wasserstein(p, KNOWLEDGE),
    ),
    "quantiles": (
        lambda: SquaredWasserstein(n_quantiles=99),
        lambda p, t: squared_wasserstein(p, t, n_quantiles=99),
    ),
}


@pytest.fixture
def data(rng):
    preds, target = torch.tensor(rng.normal(size=(2, 120, 2)) * 1e-7)
    preds[0] = np.nan
    preds[7, 0] = 4e-5
    return preds, target


@pytest.mark.parametrize("size", [1, 64, 120])
@pytest.mark.parametrize("name", CASES)
def test_streaming_equals_one_shot(data, name, size):
    make, function = CASES[name]
    metric = make()
    metric.update(*data)
    metric.reset()
    for number, batch in enumerate(zip(*(side.split(size) for side in data), strict=True)):
        metric(*batch) if number % 2 else metric.update(*batch)
    metric = pickle.loads(pickle.dumps(metric)).half()
    torch.testing.assert_close(metric.compute(), function(*data), rtol=1e-9, atol=0)
    torch.testing.assert_close(
        metric(data[0][:9], data[1][:9]), function(data[0][:9], data[1][:9]), rtol=1e-9, atol=0
    )


def test_a_collection_does_not_confuse_them(data):
    collection = MetricCollection({name: make() for name, (make, _) in CASES.items()})
    for batch in zip(*(side.split([1, 60, 59]) for side in data), strict=True):
        collection.update(*batch)
    for name, value in collection.compute().items():
        torch.testing.assert_close(value, CASES[name][1](*data), rtol=1e-9, atol=0)


def test_the_ksd_state_does_not_grow():
    metric = KernelSteinDiscrepancy(Knowledge.normal(0, 1))
    for _ in range(50):
        metric(torch.linspace(-2, 2, 100))
    assert sum(part.numel() for state in metric.metric_state.values() for part in state) < 200


def test_nothing_to_compare_with():
    with pytest.raises(ValueError, match="Pass target"):
        SquaredWasserstein().update(torch.ones(3))
