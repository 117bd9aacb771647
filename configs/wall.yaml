# Heat through a wall, in metres: plaster, a 2 mm insulating sheet that ends at y = 0.2, and brick.
problem:
  parameters:
    sheet: {range: [1e-3, 2e-2], scale: log}
    brick: {range: [0.5, 2]}
  domain: {x: [0, 0.1, 0.102, 0.3], y: [0, 0.2, 0.4]}
  diffusion: where(x < 0.1, 0.5, where(x < 0.102 and y < 0.2, sheet, brick))
  boundary: {default: {neumann: 0}, x_min: {dirichlet: 20}, x_max: {dirichlet: 0}}
  norm: weighted
