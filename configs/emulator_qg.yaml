# The pyqg table in docs/studies/emulators.md.
system: qg
snapshots: 2400
seeds: [0, 1, 2]
width: 32
batch_size: 4
training_steps: 16000
tuning_steps: 200
hybrid_weights: [0.3, 3, 30]
noise_levels: [0.01, 0.03, 0.1]
members: 8
steps: 2000
validation_steps: 300
