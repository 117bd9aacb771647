# Half of a tapered cooling fin, per metre of depth: its root is at 100 °C, in a fluid at 20 °C.
problem:
  unknown: T
  parameters:
    h: {range: [50, 5000], scale: log}  # W/(m² K)
    length: {range: [0.01, 0.04]}       # m
  let: {k: 15, root: 0.004, tip: 0.0015}
  domain: {s: [0, 1], w: [0, 1]}
  geometry: {x: length*s, y: w*(root + s*(tip - root))}
  diffusion: k
  boundary:
    default: {robin: {coefficient: h, ambient: 20}}
    s_min: {dirichlet: 100}
    w_min: {neumann: 0}
  outputs:
    heat: {flux: s_min}
    tip: {at: {s: 1, w: 0}}
    stored: {integral: T - 20}
