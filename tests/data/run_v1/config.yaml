format_version: 1
problem:
  name: layer
  parameters:
    eps:
      range: [0.003, 0.03]
      scale: log
    b:
      range: [1, 2]
  domain:
    x: [0, 1]
  diffusion: eps
  advection: [b]
  exact: x - exp(b*(x - 1)/eps)
  samples: 100
degree: 2
seed: 0
mesh: {map: spatial, interfaces: free, continuity: null, cap: 5.0, min_size: 1.0e-07,
  max_size: null, level_feature: false}
network: {width: 8, depth: 2}
training:
  loss: enriched
  schedule: mixed
  optimizer: soap
  levels: [8]
  test_levels: [8]
  batch_size: 16
  steps_per_epoch: 3
  validation_cases: 8
  learning_rate: 0.025
  final_learning_rate: 1.0e-05
  warmup_epochs: 1
  min_epochs: 8
  max_epochs: 2
  patience: 3
  tolerance: 0.002
  clip: 1.0
  warm_epochs: 0
  warm_cases: null
trainer: {max_epochs: 1}
