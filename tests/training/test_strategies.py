"""A valid map outlives sharding and spawned workers. Each strategy runs this file as a script."""

import os
import subprocess
import sys

import lightning.pytorch as lightning
import pytest
import torch
from helpers import Plain, loader, trainer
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


def main(strategy):
    torch.manual_seed(0)
    x = torch.randn(64, 3)
    module, batches = Sharded(nn.Linear(3, 3)), loader(x, x, size=8)
    if strategy == "fsdp":
        how = {"data_parallel_size": 2, "tensor_parallel_size": 1}
        strategy = lightning.strategies.ModelParallelStrategy(
            save_distributed_checkpoint=False, **how
        )
    ours = callback()
    runner = trainer(ours, strategy=strategy, devices=2, inference_mode=False)
    (expected,) = runner.validate(module, batches, verbose=False)
    if not isinstance(strategy, str):
        runner.save_checkpoint("a.ckpt")
    assert ours.map is not None and ours.scores is not None
    (found,) = runner.test(module, batches, verbose=False)
    assert found["test/calibrated/mse"] == pytest.approx(expected["val/calibrated/mse"])


@pytest.mark.parametrize("strategy", ["fsdp", "ddp_spawn", "ddp_notebook"])
def test_validate_and_then_test(root, strategy):
    if strategy == "fsdp":
        pytest.importorskip("torch", minversion="2.6")
    local = {"MASTER_ADDR": "127.0.0.1", "PYTHONPATH": str(root / "tests/training")}
    subprocess.run(
        [sys.executable, __file__, strategy], env=os.environ | local, check=True, timeout=600
    )
    if strategy == "fsdp":  # its checkpoint's map also holds for the whole weights, in one process
        trainer(callback()).predict(
            Plain(nn.Linear(3, 3)), loader(torch.ones(1, 3)), ckpt_path="a.ckpt"
        )


if __name__ == "__main__":
    main(sys.argv[1])
