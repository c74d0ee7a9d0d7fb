import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn

from dicali import Knowledge, KSDLayer, calibrate

KNOWLEDGE = Knowledge.normal(285, 5, bounds=(278.1, None))
BY_GROUP = {1: KNOWLEDGE, 4: Knowledge.normal(0, 1)}


@pytest.fixture
def preds(rng):
    return torch.tensor(rng.gamma(2, size=(200, 1)), dtype=torch.float32)


def test_training_passes_through_and_evaluation_calibrates(preds):
    layer = KSDLayer(KNOWLEDGE, transport=0.5)
    expected = calibrate(preds, KNOWLEDGE, transport=0.5)
    assert layer(preds) is preds
    torch.testing.assert_close(layer.eval()(preds), expected.values)
    with pytest.raises(ValueError, match="too few.*layer.fit"):
        layer(preds[:1])
    layer.fit(preds)
    assert torch.equal(layer(preds[5:6]), layer(preds)[5:6])
    new = torch.tensor([-98.0, 1.234, np.nan, 98.0])
    torch.testing.assert_close(layer(new), expected.map(new), equal_nan=True)
    assert layer(new)[0].item() >= 278.1


@pytest.mark.parametrize("groups", [torch.tensor([1, 4]).repeat(100), np.array(["a", "b"] * 100)])
def test_the_map_survives_state_dict_and_half(preds, groups):
    layer = KSDLayer(KNOWLEDGE).fit(preds, groups).eval()
    torch.save(layer.state_dict(), "layer.pt")
    loaded = KSDLayer(KNOWLEDGE).eval()
    loaded.load_state_dict(torch.load("layer.pt", weights_only=True))
    assert torch.equal(loaded.half()(preds[:3], groups[:3]), layer(preds, groups)[:3])
    assert loaded(preds.bfloat16(), groups).dtype == torch.float32
    with pytest.raises(ValueError, match="groups has 9"):
        loaded(preds, 9)
    with pytest.raises(ValueError, match="Pass groups"):
        loaded(preds)


def test_gradients_pass_even_after_a_fit_in_inference_mode(preds):
    with torch.inference_mode():
        layer = KSDLayer(KNOWLEDGE).fit(preds).eval()
    x = torch.tensor([1.11, 2.22, 50.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(layer, x)
    assert (torch.autograd.grad(layer(x).sum(), x)[0] > 0).all()


class Model(nn.Module):
    def __init__(self, inputs, groups):
        super().__init__()
        torch.manual_seed(0)
        self.body = nn.Linear(1, 1)
        self.layer = KSDLayer(KNOWLEDGE if groups is None else BY_GROUP).fit(
            self.body(inputs), groups
        )

    def forward(self, inputs, groups=None):
        return self.layer(self.body(inputs), groups)


@pytest.mark.parametrize("grouped", [False, True])
def test_export_and_onnx(preds, grouped):
    pytest.importorskip("torch", minversion="2.6")
    groups = torch.tensor([1, 4]).repeat(100) if grouped else None
    model = Model(preds, groups).eval()
    example = (preds, groups)[: 1 + grouped]
    new = (torch.linspace(-20, 20, 7)[:, None], torch.tensor([1, 4, 4, 1, 1, 4, 1]))[: 1 + grouped]
    batch = [{0: torch.export.Dim.DYNAMIC}] * len(example)
    exported = torch.export.export(model, example, dynamic_shapes=batch)
    torch.testing.assert_close(exported.module()(*new), model(*new))
    torch.onnx.export(exported, f="model.onnx", verbose=False)
    session = onnxruntime.InferenceSession("model.onnx")
    (values,) = session.run(
        None, {i.name: t.numpy() for i, t in zip(session.get_inputs(), new, strict=True)}
    )
    np.testing.assert_allclose(values, model(*new).detach(), rtol=1e-5, atol=1e-5)


def test_compile_as_one_graph(preds):
    groups = torch.tensor([1, 4]).repeat(100)
    model = Model(preds, groups).eval()
    # The default backend needs a C++ compiler, which the tests do not ask for.
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(preds, groups), model(preds, groups))
    assert compiled(preds, groups + 1).isnan().all()
