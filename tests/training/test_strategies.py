"""A valid map outlives sharding and spawned workers."""

import lightning.pytorch as lightning
import pytest
import torch
from helpers import Plain, loader, trainer
from processes import launching, run_ranks
from torch import nn

from dicali import Knowledge, KSDCalibrationCallback


class Sharded(Plain):
    def configure_model(self):
        if not self.device_mesh:
            return
        from torch.distributed.fsdp import FSDPModule, fully_shard

        if not isinstance(self.body, FSDPModule):
            fully_shard(self.body, mesh=self.device_mesh["data_parallel"])


def callback():
    return KSDCalibrationCallback(
        Knowledge.normal(0, 1), capture="forward", target=1, refit="validation"
    )


def validate_and_then_test(module, strategy, devices=2):
    x = torch.randn(64, 3)
    batches = loader(x, x, size=8)
    ours = callback()
    runner = trainer(ours, strategy=strategy, devices=devices, inference_mode=False)
    (validated,) = runner.validate(module, batches, verbose=False)
    if not isinstance(strategy, str):
        runner.save_checkpoint("a.ckpt")
    assert ours.map is not None
    assert ours.scores is not None
    if strategy == "ddp_spawn":  # whose workers take long to start again
        runner = trainer(ours)
    (tested,) = runner.test(module, batches, verbose=False)
    assert tested["test/calibrated/mse"] == pytest.approx(validated["val/calibrated/mse"])


@pytest.mark.parametrize(("strategy", "devices"), [("ddp_spawn", 1), ("ddp_notebook", 2)])
def test_the_map_comes_home_from_workers(strategy, devices):
    with launching():
        validate_and_then_test(Plain(nn.Linear(3, 3)), strategy, devices)


def test_the_map_of_sharded_weights_also_holds_for_the_whole_weights():
    pytest.importorskip("torch", minversion="2.6")

    def be_one_rank():
        strategy = lightning.strategies.ModelParallelStrategy(
            data_parallel_size=2, tensor_parallel_size=1, save_distributed_checkpoint=False
        )
        validate_and_then_test(Sharded(nn.Linear(3, 3)), strategy)

    run_ranks(be_one_rank, size=2)
    module = Plain(nn.Linear(3, 3))
    (preds,) = trainer(callback()).predict(module, loader(torch.ones(1, 3)), ckpt_path="a.ckpt")
    assert not torch.equal(preds, module(torch.ones(1, 3)))
