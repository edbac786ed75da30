import numpy as np
import pytest

import envbayes as eb
from envbayes.data.bases.moran import moran_basis, roughness

ROWS, COLUMNS = np.divmod(np.arange(144), 12)
GRAPHS = {
    "a square, whose eigenvalues come in pairs": eb.Neighbours.lattice(12, 12),
    "like islands": eb.Neighbours.on_lattice(ROWS + ROWS // 3, COLUMNS + COLUMNS // 4, True),
    "scattered, with lone cells": eb.Neighbours.within(
        *np.random.default_rng(0).random((2, 144)), 0.09
    ),
}


@pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)
@pytest.mark.parametrize(("n_vectors", "threshold"), [(20, 0), (None, 0.45), (None, 0), (500, 0)])
def test_the_basis_is_that_of_the_dense_operator(graph, n_vectors, threshold):
    design = np.column_stack([np.ones(144), 1e6 * (ROWS - 5.5) * (COLUMNS - 5.5)])
    adjacency = graph.matrix.toarray()
    residual = np.eye(144) - design @ np.linalg.pinv(design)
    operator = 144 * residual @ adjacency @ residual / adjacency.sum()
    exact = np.linalg.eigvalsh(operator)[::-1]
    basis, moran = moran_basis(graph, design, n_vectors, threshold)
    np.testing.assert_allclose(moran, exact[exact > threshold + 1e-8][:n_vectors], atol=1e-7)
    np.testing.assert_allclose(operator @ basis, basis * moran, atol=1e-6)
    np.testing.assert_allclose(basis.T @ basis, np.eye(len(moran)), atol=1e-8)

    penalty = roughness(graph, basis)
    assert np.linalg.eigvalsh(penalty).min() > 1e-3
    if graph.n_islands == 1:
        paper = basis.T @ (np.diag(graph.degrees) - adjacency) @ basis
        np.testing.assert_allclose(penalty, paper, atol=1e-9)
