# A hybrid loss on the simulated ocean, logged to W&B (offline if there is no login):
#
#   dicali fit --config configs/pco2_hybrid.yaml
model:
  class_path: dicali.HybridLossModule
  init_args:
    knowledge: datamodule
    discrepancy: wasserstein
    weight: 0.1
    lr: 0.01
    model:
      class_path: dicali.testbeds.networks.MLP
      init_args: {n_inputs: 11, mean: 360, std: 30}
data:
  class_path: dicali.PCO2DataModule
  init_args: {resolution: 6}
trainer:
  max_epochs: 20
  log_every_n_steps: 1
  default_root_dir: outputs/fit
  logger:
    class_path: lightning.pytorch.loggers.WandbLogger
    init_args: {project: dicali, save_dir: outputs/fit}
  callbacks:
    - class_path: dicali.KSDCalibrationCallback
      init_args: {knowledge: datamodule, strength: auto}
