# The paper's turbulence study with its full network, evaluated at every step. Each of the ten
# runs with the network takes hours of one core.
#
#   dicali compare qg --config configs/qg_paper.yaml
nx: 256
coarse_nx: 64
n_snapshots: 87
references: 3
members: 5
methods: [low_res, normalized, ksd, band, fcnn, fcnn_ksd]
network:
  target: q_forcing
  width: 1.0
  every: 1
  epochs: 50
  batch_size: 64
