# Experiment 2, with the paper's method and settings.
problem: helmholtz
mesh:
  map: element
  interfaces: free
  cap: 5
  min_size: 1e-7
  max_size: 2*pi / (2.5*where(x < 0.5, 5*pi*c, 5*pi))  # 2.5 elements in a wavelength
network: {width: 32, depth: 2}
training:
  loss: unweighted_residual
  warm_epochs: 60
  warm_cases: c > 4.5
  schedule: ladder
  optimizer: adam
  levels: [64, 96, 128]
  test_levels: [32, 48, 64, 96, 128, 256]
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
