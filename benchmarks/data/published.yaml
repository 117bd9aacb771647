# Public benchmarks. `published` is the value in the source; with `adapt` the mesh is optimized.
benchmarks:
- title: NAFEMS T4, a plate with convection
  quantity: temperature at E, °C
  published: 18.25
  problem:
    domain: {x: [0, 0.6], y: [0, 1]}
    diffusion: 52
    boundary:
      x_min: {neumann: 0}
      y_min: {dirichlet: 100}
      default: {robin: {coefficient: 750, ambient: 0}}
    outputs: {value: {at: {x: 0.6, y: 0.2}}}
  elements: 16
  adapt: true
- title: NAFEMS T3, a wall heated periodically
  quantity: temperature at 0.08 m and 32 s, °C
  published: 36.6
  problem:
    domain: {x: [0, 0.1]}
    time: {t: [0, 32]}
    diffusion: 35
    capacity: 440.5*7200
    boundary: {x_max: {dirichlet: 100*sin(pi*t/40)}}
    outputs: {value: {at: {x: 0.08, t: 32}}}
  elements: 24
- title: NAFEMS LE1, an elliptic membrane
  quantity: σ_yy at D, MPa
  published: 92.7
  problem:
    domain: {r: [0, 1], a: [0, pi/2]}
    geometry: {x: (2 + 1.25*r)*cos(a), y: (1 + 1.75*r)*sin(a)}
    elasticity: {young: 210e3, poisson: 0.3, plane: stress}
    boundary:
      a_min: {dirichlet: [null, 0]}
      a_max: {dirichlet: [0, null]}
      r_max: {pressure: -10}
    outputs: {value: {value: syy, at: {x: 2, y: 0}}}
  elements: 16
  adapt: true
- title: Cook's membrane
  quantity: deflection of the free edge's middle
  published: 23.96
  problem:
    domain: {a: [0, 1], b: [0, 1]}
    geometry: {x: 48*a, y: 44*a*(1 - b) + b*(44 + 16*a)}
    elasticity: {young: 1, poisson: 1/3, plane: stress}
    boundary: {a_min: {dirichlet: [0, 0]}, a_max: {traction: [0, 0.0625]}}
    outputs: {value: {value: uy, at: {x: 48, y: 52}}}
  elements: 12
  adapt: true
- title: Motz's problem
  quantity: u(0.1, 0), from the published series
  published: 129.6826
  problem:
    domain: {x: [-1, 0, 1], y: [0, 1]}
    boundary:
      y_min: [{where: x < 0, dirichlet: 0}]
      x_max: {dirichlet: 500}
      default: {neumann: 0}
    outputs: {value: {at: {x: 0.1, y: 0}}}
  elements: 24
  adapt: true
- title: Mitchell's problem 4, a peak
  quantity: u at the peak
  published: 1
  problem:
    domain: {x: [0, 1], y: [0, 1]}
    exact: exp(-1000*((x - 0.5)^2 + (y - 0.5)^2))
    outputs: {value: {at: {x: 0.5, y: 0.5}}}
  elements: 24
  adapt: true
- title: Bratu's problem on a square, λ = 6
  quantity: u at the centre, by NGSolve at order 7
  published: 0.7971091
  problem:
    domain: {x: [0, 1], y: [0, 1]}
    source: 6*exp(u)
    outputs: {value: {at: {x: 0.5, y: 0.5}}}
  elements: 24
- title: Burgers' equation (Basdevant et al., 1986)
  quantity: the steepest slope
  published: -152.00516
  problem:
    let: {end: 1.6037/pi}
    domain: {x: [-1, 1]}
    time: {t: [0, end]}
    diffusion: 0.01/pi
    advection: [u]
    initial: -sin(pi*x)
    outputs: {value: {value: du_dx, at: {x: 0, t: end}}}
  elements: 24
  adapt: true
  warp: true
