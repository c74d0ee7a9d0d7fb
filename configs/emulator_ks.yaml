# The Kuramoto–Sivashinsky table in docs/studies/emulators.md.
system: ks
seeds: [0, 1, 2, 3, 4]
training_steps: 6000
tuning_steps: 400
hybrid_weights: [0.001, 0.01, 0.1]
noise_levels: [0.003, 0.01, 0.03]
members: 32
steps: 10000
validation_steps: 1000
