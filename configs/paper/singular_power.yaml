# Experiment 1, with the paper's method and settings.
problem: singular_power
mesh:
  map: element
  cap: {2: [2, 5], 3: [6, 7]}
  min_size: {2: 1e-7, 3: 1e-8}
  level_feature: true
network: {width: 32, depth: 2}
training:
  loss: residual
  schedule: ladder
  optimizer: adam
  levels: [2, 4, 8, 16, 32, 64]
  test_levels: [2, 4, 8, 16, 32, 64, 128, 256]
  batch_size: 16
  steps_per_epoch: null
  validation_cases: null
  learning_rate: 1e-2
  final_learning_rate: 1e-4
  warmup_epochs: 2
  min_epochs: 40
  max_epochs: 400
  patience: 40
  tolerance: 0.01
  clip: 1
