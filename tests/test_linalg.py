import numpy as np
import pytest
import torch

from torch_radapt import SolveError
from torch_radapt.galerkin.compiled.modes import ModeFactorization
from torch_radapt.linalg import FactorizedSolve, blocks
from torch_radapt.linalg.blocks import BlockFactorization
from torch_radapt.linalg.diagonalized import BandModes
from torch_radapt.linalg.lapack import BandFactorization
from torch_radapt.linalg.pattern import stencil_pattern
from torch_radapt.linalg.stencil import from_bands, to_bands

SIZE = 90


def band_matrices(kind, reach):
    matrices = torch.randn(3, SIZE, SIZE, dtype=torch.float64).triu(-reach).tril(reach)
    if kind != "general":
        matrices = matrices + matrices.mT
    return matrices + 6 * reach * torch.eye(SIZE) if kind == "definite" else matrices


def factorized(matrices, reach, method, symmetric):
    pattern = stencil_pattern((SIZE,), reach, bytes([1]) * SIZE, matrices.device)[0]
    values = to_bands(matrices, reach).flatten(1)
    return BandFactorization(pattern, values, symmetric) if method == "lapack" else BlockFactorization(pattern, values)


@pytest.mark.parametrize("method", ["lapack", "blocks"])
@pytest.mark.parametrize("reach", [2, 33])
@pytest.mark.parametrize("kind", ["definite", "indefinite", "general"])
def test_solve_and_adjoint_equal_a_dense_solve(kind, reach, method):
    matrices, right = band_matrices(kind, reach), torch.randn(3, SIZE, dtype=torch.float64, requires_grad=True)
    ours = FactorizedSolve.apply(right, factorized(matrices, reach, method, kind != "general"))
    dense, seed = torch.linalg.solve(matrices, right), torch.randn_like(right)
    torch.testing.assert_close(ours, dense)
    torch.testing.assert_close(*(torch.autograd.grad(result, right, seed) for result in (ours, dense)))


@pytest.mark.parametrize("transpose", [False, True])
def test_blocks_fall_back_for_the_case_whose_first_block_is_singular(transpose, monkeypatch):
    matrices, right = band_matrices("general", 16), torch.randn(3, SIZE, dtype=torch.float64)
    matrices += 30 * torch.eye(SIZE)
    matrices[1, :16, :16] = 1.0
    matrices[1, :16, 16:32] += 30 * torch.eye(16)
    matrices[1, 16:32, :16] += 30 * torch.eye(16)
    repeated, stable = [], blocks._qr_solve
    monkeypatch.setattr(blocks, "_qr_solve", lambda a, b: repeated.append(len(a)) or stable(a, b))
    ours = factorized(matrices, 16, "blocks", False).solve(right, transpose)
    torch.testing.assert_close(ours, torch.linalg.solve(matrices.mT if transpose else matrices, right))
    assert repeated == [1]


def test_an_exactly_singular_matrix_is_an_error():
    with pytest.raises(SolveError, match="singular"):
        factorized(torch.zeros(1, SIZE, SIZE, dtype=torch.float64), 2, "lapack", True)


def test_bands_round_trip():
    matrices = band_matrices("general", 3)
    assert from_bands(to_bands(matrices, 3)).equal(matrices)


@pytest.mark.parametrize("factorization", [BandModes, ModeFactorization])
@pytest.mark.parametrize("transpose", [False, True])
def test_mode_systems_against_dense_solves(factorization, transpose):
    weights, bands, right = (torch.rand(shape, dtype=torch.float64) for shape in ((2, 3, 4), (2, 3, 9, 5), (2, 9, 4)))
    bands[..., 2] += 4
    matrices = np.einsum("btm,btij->bmij", weights, from_bands(bands))[..., 1:-1, 1:-1]
    expected = np.linalg.solve(matrices.swapaxes(2, 3) if transpose else matrices, right.mT[..., 1:-1, None])
    found = factorization(weights, bands, slice(1, 8), False).solve(right, transpose)
    np.testing.assert_allclose(found.mT, np.pad(expected[..., 0], ((0, 0), (0, 0), (1, 1))), atol=1e-13)
