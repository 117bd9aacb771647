# A flow past a hot cylinder (Hemker, 1996), above its line of symmetry.
problem:
  parameters: {eps: {range: [1e-4, 1e-2], scale: log}}
  let: {h: sqrt(0.5)}
  geometry:
    points: {a: [-1, 0], b: [-h, h], c: [h, h], d: [1, 0], A: [-3, 0], B: [-3, 3], C: [3, 3], D: [3, 0], E: [9, 0], F: [9, 3]}
    edges: [{ends: [a, b], centre: [0, 0]}, {ends: [b, c], centre: [0, 0]}, {ends: [c, d], centre: [0, 0]}]
    patches: [[a, b, B, A], [b, c, C, B], [c, d, D, C], [D, E, F, C]]
    sides: {cylinder: [a, b, c, d], inlet: [A, B]}
  diffusion: eps
  advection: [1, 0]
  boundary: {default: {neumann: 0}, cylinder: {dirichlet: 1}, inlet: {dirichlet: 0}}
mesh: {warp: true}
