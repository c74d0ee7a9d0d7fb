# Every method on the simulated toy system. docs/studies/hybrid.md reports this run.
#
#   dicali compare lds --config configs/lds_measured.yaml
seeds: [0, 1, 2, 3, 4]
hybrid_weights: [0.001, 0.01, 0.1, 1, 10]
methods:
  - raw
  - mean_shift
  - normalized
  - ksd
  - ksd_auto
  - ksd_skill
  - ksd_balanced
  - quantile_mapping
  - validation_bias
  - tuned
  - forecast_mean
  - forecast_draw
  - hybrid_ksd
  - hybrid_wasserstein
  - hybrid_mmd
  - hybrid_ksd_calibrated
  - hybrid_ksd_unlabelled
  - hybrid_wasserstein_unlabelled
  - hybrid_mmd_unlabelled
