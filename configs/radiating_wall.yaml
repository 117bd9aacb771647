# A furnace lining in kelvin, with a conductivity that rises with temperature. Its outer face radiates and convects.
problem:
  unknown: T
  parameters:
    hot: {range: [900, 1600]}
    emissivity: {range: [0.2, 0.9]}
  domain: {x: [0, 0.15, 0.2], y: [0, 0.1, 0.3]}
  # Behind the brick lies insulation, except where a support passes through it.
  diffusion: where(x < 0.15 or y < 0.1, 1.2, 0.1)*(1 + 5e-4*T)
  boundary:
    default: {neumann: 0}
    x_min: {dirichlet: hot}
    x_max: {neumann: 8*(293 - T) + emissivity*5.67e-8*(293^4 - T^4)}
  outputs:
    loss: {flux: x_min}
    hot_spot: {at: {x: 0.2, y: 0}}
