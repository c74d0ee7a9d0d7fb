"""anemoi's own training module and configuration, with a small network on simulated data."""

from collections import defaultdict
from importlib.resources import files

import numpy as np
import pytest
import pytorch_lightning as lightning
import torch
from anemoi.graphs.create import GraphCreator
from anemoi.models.data_indices.collection import IndexCollection
from anemoi.training.train.methods import SingleTraining
from hydra import compose, initialize_config_dir
from hydra.utils import instantiate
from omegaconf import OmegaConf
from torch.utils.data import DataLoader

import dicali

pytestmark = pytest.mark.filterwarnings(
    "ignore", "error::dicali.CalibrationWarning", "ignore:Calibration made the .* worse"
)

NAMES = ["2t", "10u"]
MEAN = np.array([280.0, 0])
STD = np.array([5.0, 3])
KNOWN = {"2t": dicali.Knowledge.normal(280, 5), "10u": dicali.Knowledge.normal(0, 3)}
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
#: anemoi's states are (batch, time, member, node, variable), and its batches have three times.
WHERE = {
    "capture": "forward",
    "extract": lambda outputs, batch: outputs["data"],
    "target": lambda batch: batch["data"][:, 2:],
    "channels": NAMES,
    "channel_axis": -1,
    "unscale": (MEAN, STD),
}


def nodes(count, rng):
    return {
        "_target_": "anemoi.graphs.nodes.LatLonNodes",
        "latitudes": np.degrees(np.arcsin(rng.uniform(-1, 1, count))).tolist(),
        "longitudes": rng.uniform(0, 360, count).tolist(),
    }


def configuration():
    with initialize_config_dir(str(files("anemoi.training") / "config"), version_base=None):
        config = compose("config", ["graph=encoder_decoder_only"])
    OmegaConf.set_struct(config, False)
    rng = np.random.default_rng(0)
    config.graph.nodes.data.node_builder = nodes(120, rng)
    config.graph.nodes.hidden.node_builder = nodes(30, rng)
    to_hidden, to_data = config.graph.edges
    config.graph.edges = [to_hidden, to_data, OmegaConf.merge(to_data, {"target_name": "hidden"})]
    data = config.data.datasets.data
    data.forcing = data.diagnostic = []
    data.processors.normalizer.config = {"default": "mean-std"}
    config.model.num_channels = 8
    config.model.processor.num_layers = 2
    config.model.bounding = []
    config.system.hardware.num_gpus_per_node = 1
    config.system.hardware.num_nodes = 1
    config.system.hardware.num_gpus_per_model = 1
    config.training.metrics.datasets.data = []
    config.training.optimization.lr = 1e-2
    scalers = config.training.scalers.datasets.data
    del scalers["stdev_tendency"], scalers["var_tendency"]
    config.dataloader = {"read_group_size": 1}
    config.system = {"hardware": config.system.hardware}
    del config["diagnostics"]
    return OmegaConf.create(OmegaConf.to_container(config, resolve=True))


def module():
    config = configuration()
    indices = IndexCollection(config.data.datasets.data, {name: i for i, name in enumerate(NAMES)})
    statistics = {"mean": MEAN, "stdev": STD, "minimum": MEAN - 5 * STD, "maximum": MEAN + 5 * STD}
    torch.manual_seed(0)
    return SingleTraining(
        config=config,
        task=instantiate(config.task),
        graph_data=GraphCreator(config.graph).create(),
        statistics={"data": statistics},
        statistics_tendencies=None,
        data_indices={"data": indices},
        metadata={"dataset": {"data": {}}, "metadata_inference": defaultdict(dict)},
        supporting_arrays={"data": {}},
    )


def batches():
    noise = torch.randn(8, 3, 1, 120, 2, generator=torch.Generator().manual_seed(0))
    states = (torch.tensor(MEAN) + torch.tensor(STD) * noise).float()
    return DataLoader([{"data": state} for state in states], batch_size=4)


class Data(lightning.LightningDataModule):
    def train_dataloader(self):
        return batches()

    def set_epoch(self, epoch):
        """anemoi's module tells its data of each epoch."""


def test_validation_is_calibrated():
    runner = lightning.Trainer(callbacks=[dicali.KSDCalibrationCallback(KNOWN, **WHERE)], **QUIET)
    (logged,) = runner.validate(module(), batches(), verbose=False)
    for name in NAMES:
        assert logged[f"val/{name}/calibrated/w2sq"] < logged[f"val/{name}/raw/w2sq"]


def test_a_hybrid_term_changes_the_gradients():
    def gradients(*callbacks):
        trained = module()
        seen = []
        note = lightning.callbacks.LambdaCallback(
            on_after_backward=lambda *_: seen.extend(
                weight.grad.flatten() for weight in trained.parameters() if weight.grad is not None
            )
        )
        runner = lightning.Trainer(callbacks=[*callbacks, note], max_steps=1, **QUIET)
        runner.fit(trained, Data())
        return torch.cat(seen)

    plain = gradients()
    torch.testing.assert_close(
        gradients(dicali.HybridLossCallback(KNOWN, weight=1e-12, **WHERE)), plain
    )
    assert not torch.allclose(gradients(dicali.HybridLossCallback(KNOWN, **WHERE)), plain)
