"""The paper's approach for `boundary_layer`: JAX, jit, vmap, value_and_grad and a dense solve.

It gets the same help from structure as torch_radapt does: local B-splines, and Kronecker products of 1D matrices.
"""

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)


def _basis(breakpoints, degree, count):
    """Gauss points and weights, and dense B-spline matrices for the derivatives 0 to 2."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    elements, h = len(breakpoints) - 1, jnp.diff(breakpoints)[:, None]
    x = breakpoints[:-1, None] + h * (nodes + 1) / 2
    window = breakpoints[np.clip(np.arange(elements)[:, None] + np.arange(1 - degree, degree + 1), 0, elements)][
        :, None
    ]

    def raise_degree(values, k, differentiate):
        left, right = window[..., degree - k : degree], window[..., degree : degree + k]
        scaled = values / (right - left)
        up, down = (k, -k) if differentiate else (x[..., None] - left, right - x[..., None])
        return jnp.pad(up * scaled, ((0, 0), (0, 0), (1, 0))) + jnp.pad(down * scaled, ((0, 0), (0, 0), (0, 1)))

    rows = np.arange(elements * count).reshape(elements, count, 1)
    columns = np.arange(elements)[:, None, None] + np.arange(degree + 1)
    matrices = []
    for order in range(3):
        values = jnp.ones((elements, count, 1))
        for k in range(1, degree + 1):
            values = raise_degree(values, k, k > degree - order)
        matrices.append(jnp.zeros((elements * count, elements + degree)).at[rows, columns].set(values)[:, 1:-1])
    return x.ravel(), (h * weights / 2).ravel(), matrices


def _squared_estimator(mesh, log_eps, b, degree):
    eps, counts = 10**log_eps, (degree + 4, degree + 2)
    (x, wx, bx), (y, wy, by) = (_basis(points, degree, count) for points, count in zip(mesh, counts))
    layer = jnp.exp((x - 1) * b / eps)
    fx, fy = b * (1 + layer) + eps * jnp.pi**2 * x * (1 - layer), jnp.sin(jnp.pi * y)

    def gram(basis, weights, test, trial):
        return basis[test].T @ (weights[:, None] * basis[trial])

    matrix = jnp.kron(eps * gram(bx, wx, 1, 1) + b * gram(bx, wx, 0, 1), gram(by, wy, 0, 0))
    matrix += jnp.kron(eps * gram(bx, wx, 0, 0), gram(by, wy, 1, 1))
    load = jnp.outer(bx[0].T @ (wx * fx), by[0].T @ (wy * fy))
    u = jnp.linalg.solve(matrix, load.ravel()).reshape(load.shape)
    residual = jnp.outer(fx, fy) + (eps * bx[2] - b * bx[1]) @ u @ by[0].T + eps * bx[0] @ u @ by[2].T
    hx, hy = map(jnp.diff, mesh)
    squares = (residual**2 * jnp.outer(wx, wy)).reshape(len(hx), counts[0], len(hy), counts[1]).sum((1, 3))
    return ((hx[:, None] ** 2 + hy**2) / eps * squares).sum()


def make_step(at, mesh, degree):
    """A function that returns η² and its gradients in the breakpoints, for all cases."""
    step = jax.jit(jax.vmap(jax.value_and_grad(lambda *inputs: _squared_estimator(*inputs, degree))))
    inputs = tuple(map(jnp.asarray, mesh)), jnp.asarray(at["log_eps"]), jnp.asarray(at["b"])
    return lambda: jax.block_until_ready(step(*inputs))
