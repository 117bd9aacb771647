# A quarter annulus with a reaction layer of width eps along its inner wall.
problem:
  parameters:
    eps: {range: [3e-3, 3e-2], scale: log}
  domain: {r: [1, 2], phi: [0, pi/2]}
  geometry: {x: r*cos(phi), y: r*sin(phi)}
  diffusion: eps^2
  reaction: 1
  source: 1 + x*y
  boundary: {default: {neumann: 0}, r_min: {dirichlet: 0}}
