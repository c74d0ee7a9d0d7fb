# A small network on the simulated toy system, with the callback:
#
#   dicali fit --config configs/lds.yaml
#   dicali test --config configs/lds.yaml --ckpt_path outputs/fit/lightning_logs/version_0/checkpoints/last.ckpt
model:
  class_path: dicali.RegressionModule
  init_args:
    lr: 0.005
    model:
      class_path: dicali.testbeds.networks.MLP
      init_args: {n_inputs: 6, mean: 16, std: 7, activation: tanh}
data:
  class_path: dicali.LDSDataModule
  init_args: {shift: true}
trainer:
  max_epochs: 30
  log_every_n_steps: 5
  default_root_dir: outputs/fit
  callbacks:
    - class_path: dicali.KSDCalibrationCallback
      init_args:
        # Roughly the test run's distribution. This can also be a saved file's path, a list of
        # samples, a mapping by group, or "datamodule" for the knowledge that the data offers.
        knowledge:
          class_path: dicali.Knowledge.mixture
          init_args: {weights: [0.6, 0.4], means: [28.0, 53.0], stds: [9.0, 17.0], bounds: [0, null]}
        transport: 0.5
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {monitor: val/raw/mse, save_last: true}
