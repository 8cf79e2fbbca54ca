"""A sparse matrix is the list of its observed entries."""

import numpy as np
import pytest
import scipy.sparse
import torch

from lrpca import decompose
from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.inputs import read_input
from lrpca.kernels import Influence, Pair
from tests.methods import TAKE_ENTRY_LISTS
from tests.solvers.problems import REFUSE_ENTRY_LISTS, error, listed, problem

pytestmark = pytest.mark.filterwarnings("ignore:Sparse (CS|BS).* tensor support is in beta")


@pytest.fixture(scope="module")
def small():
    return problem((90, 70), observed=0.6)


@pytest.mark.parametrize("method", TAKE_ENTRY_LISTS)
def test_recovers_from_a_tenth_of_the_entries(method):
    truth, data = problem((700, 600), size=1, observed=0.1)
    entries = listed(data.astype(np.float32)).tocsr()
    before = entries.copy()
    result = decompose(entries, 2, method=method)
    assert result.status == "exact"
    assert error(result.low_rank, truth) < 1e-4
    assert error(result.sparse.toarray(), np.nan_to_num(data - truth)) < 1e-3
    assert (entries != before).nnz == 0


@pytest.mark.filterwarnings("ignore::lrpca.ConvergenceWarning")
@pytest.mark.parametrize("method", TAKE_ENTRY_LISTS)
def test_nothing_dense_is_built_even_with_one_full_row(method):
    # A dense array of this shape, or its rows padded to the longest, would take 14 GB.
    size, rng = 60_000, np.random.default_rng(0)
    lines = np.arange(size)
    rows = np.concatenate([lines * 0, lines[1:], lines[1:]])
    cols = np.concatenate([lines, lines[1:], lines[:-1]])
    values = rng.uniform(1, 2, size).astype(np.float32)[cols]
    entries = scipy.sparse.coo_array((values, (rows, cols)))
    result = decompose(entries, 1, method=method, max_iter=1)
    assert np.isfinite(result.at([0, size - 1], [size - 1, 0])).all()
    assert result.scores.nnz == entries.nnz
    with pytest.raises(MemoryError, match=r"result\.at"):
        _ = result.low_rank


@pytest.mark.parametrize("method", REFUSE_ENTRY_LISTS)
def test_other_methods_name_those_that_can(small, method):
    with pytest.raises(ValueError, match=r"list of observed entries.*lrpca.*nleq$"):
        decompose(listed(small[1]), 2, method=method)


@pytest.mark.parametrize("shape", ["clamp", "smooth"])
@pytest.mark.parametrize(("threads", "gradients"), [(1, False), (3, False), (1, True)])
def test_a_pass_agrees_with_the_dense_one(shape, threads, gradients):
    data = problem((701, 563), observed=0.7)[1]
    generator = torch.Generator().manual_seed(0)

    def draw(*widths):
        sides = zip(data.shape, widths, strict=True)
        return Pair(*(torch.rand(n, w, generator=generator).double() + 0.5 for n, w in sides))

    gain, threshold = (Pair(*(side[:, 0] for side in draw(1, 1))) for _ in range(2))
    factors, probes, features = draw(3, 3), draw(2, 0), draw(6, 5)
    factors.rows.requires_grad_(gradients)
    entries = read_input(listed(data), None, None).matrix(0)
    dense = DenseObservations(torch.from_numpy(data), unit=entries.unit)
    usual, outputs = torch.get_num_threads(), []
    torch.set_num_threads(threads)
    try:
        for each in (entries, dense):
            sums = each.rescaled(gain).sweep(
                factors, Influence(threshold, 0.3, shape), probes, features
            )
            slope = torch.autograd.grad(sums.pull.cols.sum(), factors.rows) if gradients else ()
            outputs.append([*sums.pull, *sums.weight, *slope])
    finally:
        torch.set_num_threads(usual)
    torch.testing.assert_close(*outputs)


@pytest.mark.parametrize("side", [0, 1])
def test_lines_agree_with_the_dense_ones(small, side):
    entries = read_input(listed(small[1]), None, None).matrix(0)
    dense = DenseObservations(torch.from_numpy(small[1]), unit=entries.unit)
    factors, lines = entries.filled(0.5, 2), torch.tensor([5, 0, 69])
    fitted = [each.fitted_in_lines(factors, 0.7, lines, side) for each in (entries, dense)]
    assert torch.equal(*fitted)
    whole, expected = (each.line_residuals(factors, 100)[side] for each in (entries, dense))
    torch.testing.assert_close(whole.nansum(1), expected.nansum(1))
    first = entries.side_residuals(factors, 10, side)
    assert first.shape[1] == 10
    assert torch.isin(first[3], whole[3]).all()
    assert len(first[3].unique()) == 10


@pytest.mark.parametrize("name", ["coo_array", "csr_matrix", "csc_array", "lil_array", "dok_array"])
def test_results_come_back_in_the_scipy_class(small, name):
    truth, data = small
    entries = getattr(scipy.sparse, name)(listed(data))
    result = decompose(entries, 2, method="nleq", tol=1e-9)
    assert {type(part) for part in (result.sparse, result.outliers, result.scores)} == {
        type(entries)
    }
    assert np.array_equal(result.outliers.toarray(), np.abs(data - truth) > 1e-6)
    assert result.sparse.nnz == result.outliers.nnz


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc])
def test_results_come_back_in_the_torch_layout(small, layout):
    truth, data = small
    entries = torch.from_numpy(np.nan_to_num(data)).to_sparse(layout=layout)
    result = decompose(entries, 2, method="nleq")
    assert {part.layout for part in (result.sparse, result.outliers, result.scores)} == {layout}
    assert isinstance(result.at([1], [2]), torch.Tensor)
    assert error(result.sparse.to_dense(), np.nan_to_num(data - truth)) < 1e-3


@pytest.mark.parametrize("kind", ["scipy", "torch"])
def test_a_stored_zero_is_observed_and_a_stored_nan_is_missing(small, kind):
    truth, data = small
    entries = listed(data).tocsr()
    zeroed, hidden = np.argsort(np.abs(entries.data))[-2:]
    entries.data[[zeroed, hidden]] = 0, np.nan
    rows, cols = entries.tocoo().coords
    if kind == "torch":
        parts = map(torch.from_numpy, (entries.indptr, entries.indices, entries.data))
        entries = torch.sparse_csr_tensor(*parts, data.shape, check_invariants=True)
    result = decompose(entries, 2, method="nleq")
    sparse = result.sparse.to_dense() if kind == "torch" else result.sparse.toarray()
    at = rows[zeroed], cols[zeroed]
    assert float(sparse[at]) == pytest.approx(-truth[at], abs=1e-3)
    assert sparse[rows[hidden], cols[hidden]] == 0
    assert len(result.scores.values() if kind == "torch" else result.scores.data) == len(rows) - 1


def test_repeated_positions_are_added_with_a_warning(small):
    truth, data = small
    once = listed(data)
    halves = np.tile(once.data / 2, 2), tuple(np.tile(at, 2) for at in once.coords)
    twice = scipy.sparse.coo_array(halves, data.shape)
    with pytest.warns(UserWarning, match=f"{once.nnz} entries repeat"):
        result = decompose(twice, 2, method="nleq")
    assert error(result.low_rank, truth) < 1e-4
    assert twice.nnz == 2 * once.nnz


def test_an_empty_row_comes_back_as_nan(small):
    truth, data = small[0], small[1].copy()
    data[7] = np.nan
    with pytest.warns(UserWarning, match="1 rows and 0 columns"):
        result = decompose(listed(data), 2, method="nleq")
    assert np.isnan(result.at(7, [0, 1])).all()
    assert error(np.delete(result.low_rank, 7, 0), np.delete(truth, 7, 0)) < 1e-4
    assert np.isfinite(result.scores.data).all()


def test_integer_entries():
    counts = np.outer(np.arange(40) % 5 + 1, np.arange(30) % 4 + 1)
    entries = scipy.sparse.csr_array(counts * (np.random.default_rng(0).random((40, 30)) < 0.7))
    assert error(decompose(entries, 1, method="nleq").low_rank, counts) < 1e-4


@pytest.mark.parametrize(
    ("entries", "mask", "message"),
    [
        (scipy.sparse.csr_array((3, 4)), None, "stores no entries"),
        (scipy.sparse.csr_array([[1.0, np.inf]]), None, "infinities"),
        (scipy.sparse.csr_array([[1.0, 2.0]]), np.ones((1, 2), bool), "no mask"),
        (scipy.sparse.csr_array([[1j, 2.0]]), None, "complex"),
        (torch.ones(2, 3, 4).to_sparse(), None, "one sparse matrix"),
        (np.ones((2, 2)), scipy.sparse.eye_array(2), "mask must be dense"),
    ],
)
def test_bad_entry_lists_are_refused(entries, mask, message):
    with pytest.raises((ValueError, TypeError), match=message):
        decompose(entries, 1, method="nleq", mask=mask)


def test_at_is_indexing_of_the_low_rank_part():
    batch = np.stack([problem((30, 20), density=0, seed=seed)[1] for seed in (0, 1)])
    result = decompose(batch, 2, method="accaltproj")
    rows, cols = np.array([[0], [29], [-2]]), [3, -1]
    np.testing.assert_allclose(result.at(rows, cols), result.low_rank[:, rows, cols])
    np.testing.assert_allclose(result[1].at(4, 5), result.low_rank[1, 4, 5])
    assert result[0].at([], []).shape == (0,)
    with pytest.raises(IndexError, match="row 30 is out of range"):
        result.at([30], [0])
    with pytest.raises(TypeError, match="integers"):
        result.at([0], [0.5])
    with pytest.raises(ValueError, match="broadcast"):
        result.at([0, 1], [0, 1, 2])
