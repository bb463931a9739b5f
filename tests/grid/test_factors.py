import numpy as np
import pytest
from scipy import sparse

from orchestrator.errors import PowerFlowError
from orchestrator.grid.assembly import with_values
from orchestrator.grid.factors import LARGEST_DENSE, Factoriser, factorise

SIZES = [LARGEST_DENSE, 3 * LARGEST_DENSE]


def tree(size, rng):
    """Its root has no diagonal entry of its own to pivot on, as at a stiff source."""
    children = np.arange(1, size)
    joins = sparse.csc_array((np.ones(size - 1), (children, rng.integers(children))), (size, size))
    return (joins + joins.T + sparse.diags_array(1.0 * (np.arange(size) > 0))).tocsc()


@pytest.mark.parametrize("size", SIZES)
def test_one_ordering_serves_every_matrix_of_its_pattern(size):
    rng = np.random.default_rng(0)
    blank = tree(size, rng)
    factoriser = Factoriser(blank)
    for unit in (1, 1 + 1j):
        matrix = with_values(blank, unit * rng.normal(size=blank.nnz))
        sources = unit * rng.normal(size=(size, 3))
        expected = np.linalg.solve(matrix.toarray(), sources)
        for factors in (factoriser(matrix), factorise(matrix)):
            assert factors.solve(sources) == pytest.approx(expected)
            assert factors.solve(sources[:, 0]) == pytest.approx(expected[:, 0])


@pytest.mark.parametrize("size", SIZES)
def test_a_part_with_no_path_is_a_clear_error(size):
    blank = tree(size, np.random.default_rng(0))
    with pytest.raises(PowerFlowError, match="no path to the source"):
        Factoriser(blank)(with_values(blank, 1.0 * (blank.indices != size - 1)))
