# Experiment 5 of the paper: an outflow layer of width 10^log_eps / b at x = 1.
problem:
  parameters:
    log_eps: {range: [-2, -1.5], points: 20}
    b: {range: [0.5, 2], points: 20}
  domain: {x: [0, 1], y: [0, 1]}
  diffusion: 10**log_eps
  advection: [b, 0]
  source: >
    sin(pi*y) * (b*(1 + exp((x - 1)*b/10**log_eps))
                 + 10**log_eps*pi**2*x*(1 - exp((x - 1)*b/10**log_eps)))
  exact: x*(1 - exp((x - 1)*b/10**log_eps))*sin(pi*y)
  boundary:
    default: {dirichlet: 0}
