"""Inputs that robust PCA code often gets wrong, for every method."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from lrpca import decompose
from lrpca.api import METHODS
from lrpca.core import memory
from tests.solvers.problems import error, problem

every_method = pytest.mark.parametrize("method", METHODS)

RNG = np.random.default_rng(0)
TRUTH = np.outer(RNG.integers(3, 9, 40), RNG.integers(3, 9, 30))
SPIKES = 100 * (RNG.random(TRUTH.shape) < 0.04)
Y = TRUTH + SPIKES


def read_only(array):
    array.flags.writeable = False
    return array


FORMS = {
    "int64": Y,
    "uint8": Y.astype(np.uint8),
    "uint16": Y.astype(np.uint16),
    "big-endian": Y.astype(">i4"),
    "float16": Y.astype(np.float16),
    "bfloat16": torch.tensor(Y, dtype=torch.bfloat16),
    "read-only": read_only(Y.astype(np.float32)),
    "strided": np.repeat(Y.astype(np.float32), 2, axis=1)[:, ::2],
    "reversed": Y[::-1, ::-1].astype(np.float32)[::-1, ::-1],
    "by columns": np.asfortranarray(Y, np.float32),
    "lists": Y.tolist(),
    "requires grad": torch.tensor(Y, dtype=torch.float32, requires_grad=True),
}


@every_method
def test_every_form_of_array_gives_the_same_parts(method):
    for form, data in FORMS.items():
        result = decompose(data, 1, method=method)
        np.testing.assert_allclose(result.low_rank, TRUTH, atol=0.02, err_msg=form)
        np.testing.assert_allclose(result.sparse, SPIKES, atol=0.02, err_msg=form)


@every_method
def test_flipped_bits_of_a_boolean_matrix(method):
    flipped = SPIKES > 0
    result = decompose(~flipped, 1, method=method)
    np.testing.assert_allclose(result.low_rank, 1, atol=1e-3)
    np.testing.assert_array_equal(result.outliers, flipped)


@every_method
@pytest.mark.parametrize(("shape", "share"), [((6, 5), 0.03), ((60, 40), 0.05), ((900, 30), 0.15)])
def test_counts_scattered_among_zeros_are_all_sparse(method, shape, share):
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 5, shape) * (rng.random(shape) < share)
    result = decompose(counts, 2, method=method)
    assert counts.any() and not result.low_rank.any()
    np.testing.assert_array_equal(result.sparse, counts)


@every_method
def test_blocks_among_zeros_are_low_rank(method):
    blocks = np.kron(np.eye(5), np.ones((12, 10)))
    np.testing.assert_allclose(decompose(blocks, 5, method=method).low_rank, blocks, atol=1e-3)


@every_method
def test_constant_columns_beside_others(method):
    truth, data = problem((80, 60), density=0.05)
    for matrix in (truth, data):
        matrix[:, :5], matrix[:, 5:8] = 7.0, 0.0
    assert error(decompose(data, 3, method=method, max_iter=300).low_rank, truth) < 1e-3


@pytest.mark.filterwarnings("ignore::lrpca.ConvergenceWarning")
@pytest.mark.parametrize("method", [name for name in METHODS if name not in ("pcp", "ircur")])
def test_a_stuck_sensor_keeps_its_level_and_loses_its_spikes(method):
    truth, data = problem((80, 60), density=0.05)
    spikes = data - truth
    truth[:, :3] = 7.0, 14.0, 21.0
    assert error(decompose(truth + spikes, 3, method=method, max_iter=300).low_rank, truth) < 1e-3


def test_a_mostly_constant_column_that_follows_the_others_is_left_alone():
    truth = problem((400, 60), density=0)[0]
    truth = truth + 2 + np.outer(3.0 * (np.arange(400) % 8 == 0), np.linspace(1, 2, 60))
    truth[:, 0] = 2 + 3.0 * (np.arange(400) % 8 == 0)
    assert error(decompose(truth).low_rank, truth) < 1e-3


@pytest.mark.parametrize("fill", [9.96921e36, -3.4028235e38])
@every_method
def test_a_fill_value_at_the_end_of_the_range_is_an_outlier(method, fill):
    truth = 0.01 * problem((80, 60), density=0)[0]
    filled = np.random.default_rng(0).random(truth.shape) < 0.01
    result = decompose(
        np.where(filled, fill, truth).astype(np.float32), 2, method=method, max_iter=300
    )
    assert error(result.low_rank, truth) < 1e-3
    assert result.outliers[filled].all()


TINY = {
    "3 × 3": np.ones((3, 3)),
    "narrow": np.ones((10, 3)),
    "equal rows": np.tile(np.arange(1.0, 6), (5, 1)),
    "products": np.outer(np.arange(1.0, 5), np.arange(1.0, 5)),
    "noisy": np.outer(np.arange(3.0, 9), np.arange(3.0, 8)) + 0.05 * RNG.standard_normal((6, 5)),
}


@every_method
@pytest.mark.filterwarnings("ignore::lrpca.ConvergenceWarning")
def test_one_odd_entry_of_a_tiny_matrix_lands_in_sparse(method):
    for name, clean in TINY.items():
        spike = np.zeros(clean.shape)
        spike[1, 2] = 9 * clean.max()
        result = decompose(clean + spike, 1, method=method)
        np.testing.assert_allclose(result.sparse, spike, atol=0.02 * clean.max(), err_msg=name)


@every_method
def test_the_parts_add_up_to_an_input_with_an_offset(method):
    truth, data = problem(noise=0.02, size=10.0)
    result = decompose(50 * data + 200, 3, method=method)
    assert np.abs(result.low_rank + result.sparse - (50 * data + 200)).max() < 6
    assert np.abs(result.low_rank - (50 * truth + 200)).mean() < 0.5


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        made = func(*args, **(kwargs or {}))
        for tensor in made if isinstance(made, tuple | list) else [made]:
            if isinstance(tensor, torch.Tensor):
                self.entries = max(self.entries, tensor.numel())
        return made


@every_method
@pytest.mark.filterwarnings("ignore::lrpca.ConvergenceWarning")
def test_a_tall_matrix_makes_nothing_square(method):
    data = problem((6000, 40))[1].astype(np.float32)
    with LargestTensor() as largest:
        assert decompose(data, 2, method=method, max_iter=2).sparse.shape == data.shape
    assert data.size <= largest.entries <= 2 * data.size


@every_method
@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (Y, {"rank": 31}, "from 1 to 30"),
        (Y[0], {}, "expected a matrix"),
        ([[]], {}, "at least one row"),
        ([[1, 2], [3]], {}, "same length"),
        (Y, {"mask": Y.T > 0}, "mask has shape"),
        (np.where(SPIKES, -np.inf, Y), {}, "set them to NaN"),
        (Y, {"device": "cuda:99"}, "use 'cpu'"),
    ],
)
def test_bad_input_gets_its_remedy(method, data, options, message):
    with pytest.raises(ValueError, match=message):
        decompose(data, **{"rank": 1, **options}, method=method)


@every_method
def test_an_input_too_large_to_copy_is_refused(method):
    with pytest.raises(MemoryError, match=r"GB.*pass fewer rows"):
        decompose(np.broadcast_to(1.0, (10**7, 10**6)), 1, method=method)


def test_work_and_results_too_large_for_the_machine_are_refused(monkeypatch):
    data = Y.astype(np.float32)
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "_capacity", lambda device: data.nbytes - 1)
    with pytest.raises(MemoryError, match="method='lrpca'"):
        decompose(data, method="pcp")
    with pytest.raises(MemoryError, match="lower the rank"):
        decompose(data, 30)
    result = decompose(data, 1)
    with pytest.raises(MemoryError, match=r"result\.at"):
        _ = result.low_rank
    assert result.at(2, 3) == pytest.approx(TRUTH[2, 3], abs=0.01)
