# Experiment 3, with the paper's method and settings.
problem: arctan
mesh: {map: element, interfaces: block, cap: 5, min_size: 1e-7}
network: {width: 32, depth: 2}
training:
  loss: residual
  schedule: ladder
  optimizer: adam
  levels: [4, 8, 16, 32]
  test_levels: [4, 8, 16, 32, 64]
  batch_size: 16
  steps_per_epoch: null
  validation_cases: null
  learning_rate: 1e-3
  final_learning_rate: 1e-4
  warmup_epochs: 2
  min_epochs: 40
  max_epochs: 400
  patience: 40
  tolerance: 0.01
  clip: 1
