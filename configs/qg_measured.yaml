# The paper's grids and run lengths, with an ensemble and a network that two cores can afford. The
# network is a quarter as wide, and is evaluated every 12 steps. docs/studies/qg.md reports this run.
#
#   dicali compare qg --config configs/qg_measured.yaml
nx: 256
coarse_nx: 64
n_snapshots: 87
references: 3
members: 3
methods:
  [low_res, backscatter, backscatter_tuned, normalized, ksd, ksd_output, band, band_output, band_ksd,
   fcnn, fcnn_ksd, hybrid_ksd, hybrid_wasserstein]
hybrid_weights: [0.1]
network:
  target: q_forcing
  width: 0.25
  every: 12
  epochs: 50
