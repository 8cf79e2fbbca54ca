"""The audit is handed estimates that fit some entries perfectly and are nevertheless wrong."""

import pytest
import torch

from lrpca.core.data.dense import DenseObservations
from lrpca.core.driver import audit
from lrpca.core.residuals.noise import find_peak
from lrpca.kernels import Pair
from lrpca.training.mixture import Recipe, make_problem

PROBLEM = make_problem(Recipe((120, 90), rank=3, size=3), seed=1, dtype=torch.float64)
LEFT, RIGHT = PROBLEM.truth


def is_exact(left, right, mask=None, values=PROBLEM.Y):
    return audit.is_exact(DenseObservations(values, mask, unit=1.0), Pair(left, right), 1e-5)


def test_the_truth_passes():
    assert is_exact(LEFT, RIGHT)
    assert is_exact(
        LEFT, RIGHT, torch.rand(120, 90, generator=torch.Generator().manual_seed(0)) < 0.3
    )


@pytest.mark.parametrize("shift", [1e-3, 1e-2, 1.0])
def test_one_wrong_row_fails(shift):
    left = LEFT.clone()
    left[5] += shift
    assert not is_exact(left, RIGHT)


@pytest.mark.parametrize(
    ("length", "rank", "observed", "faint"),
    [(200, 3, 1, 1), (200, 5, 0.5, 1), (200, 3, 1, 0.05), (3000, 10, 1, 1), (3000, 2, 1, 0.05)],
)
def test_no_row_passes_that_is_over_five_tolerances_off(length, rank, observed, faint):
    """The entries that would show it best fall outside the window, and the rest may be faint."""
    generator = torch.Generator().manual_seed(0)
    left, right = (torch.randn(n, rank, generator=generator).double() for n in (300, length))
    right[length // 3 :, 0] *= faint
    spiked, seen = torch.rand(2, 300, length, generator=generator)
    values = left @ right.T + 5 * (spiked < 0.05)
    for tolerances in (4.5, 5.5, 9, 24, 100):
        moved = left.clone()
        moved[0, 0] += tolerances * 1e-5 / right[:, 0].square().mean().sqrt()
        assert is_exact(moved, right, seen < observed, values) == (tolerances < 5)


def test_a_component_that_swallows_one_row_fails():
    residual = PROBLEM.Y - LEFT @ RIGHT.T
    left, right = torch.cat([LEFT, torch.eye(120)[:, :1]], 1), torch.cat([RIGHT, residual[:1].T], 1)
    assert not is_exact(left, right)


def test_fitting_every_entry_proves_nothing_at_full_rank_or_with_a_spike_for_a_component():
    assert not is_exact(PROBLEM.Y, torch.eye(90, dtype=torch.float64))
    left, right = (torch.cat([f, torch.eye(len(f))[:, :1]], 1) for f in (LEFT, RIGHT))
    assert not is_exact(left, right, values=left @ right.T)
    assert is_exact(LEFT, RIGHT, values=LEFT @ RIGHT.T)


def test_a_row_with_no_more_entries_than_the_rank_fails():
    mask = torch.ones(120, 90, dtype=torch.bool)
    mask[0, 3:] = False
    assert not is_exact(LEFT, RIGHT, mask, LEFT @ RIGHT.T)


def test_blocks_that_share_no_line_fail():
    mask = torch.block_diag(torch.ones(60, 45), torch.ones(60, 45)).bool()
    assert not is_exact(LEFT, RIGHT, mask)


@pytest.mark.parametrize(("rank", "shared"), [(2, 1), (12, 11), (20, 18)])
def test_blocks_that_share_fewer_lines_than_the_rank_fail(rank, shared):
    left, right = make_problem(Recipe((300, 100), rank=rank), seed=1, dtype=torch.float64).truth
    mask, first = torch.zeros(300, 100, dtype=torch.bool), 50 - shared // 2
    mask[:150, : first + shared] = mask[150:, first:] = True
    assert not is_exact(left, right, mask, left @ right.T)
    mask[:150, :80] = mask[150:, 20:] = True
    assert is_exact(left, right, mask, left @ right.T)


def test_a_row_that_its_zeros_leave_open_is_undetermined():
    right = torch.eye(2).repeat(20, 1)
    data = DenseObservations((right @ torch.tensor([0.0, 3.0]))[None], unit=1.0)
    for left, undetermined in (([0.0, 0.0], [0]), ([0.0, 3.0], [])):
        found = audit.audit_rows(data, Pair(torch.tensor([left]), right), 1e-5)
        assert found.undetermined.tolist() == undetermined


@pytest.mark.parametrize("shift", [0.0, 6e-6, 5e-5, 1e-3, 1.0])
def test_blocks_of_rows_get_the_verdict_of_the_whole_matrix(shift):
    """With every row a little off, none is undetermined, and only their mean error tells."""
    left = LEFT + shift * torch.randn(LEFT.shape, generator=torch.Generator().manual_seed(0))
    found = audit.audit_rows(DenseObservations(PROBLEM.Y, unit=1.0), Pair(left, RIGHT), 1e-5)
    passes = not len(found.undetermined) and audit.is_within(found.squared_error, 1e-5)
    error = ((left - LEFT) @ RIGHT.T).square().mean().sqrt()
    assert passes == is_exact(left, RIGHT) == (error < 0.8e-5)


def test_a_frozen_estimate_is_not_stationary():
    noisy = make_problem(Recipe((120, 90), rank=3, noise=0.01), seed=1, dtype=torch.float64)
    data = DenseObservations(noisy.Y, unit=1.0)
    assert audit.is_stationary(data, noisy.truth)
    assert not audit.is_stationary(data, Pair(0.9 * noisy.truth.rows, noisy.truth.cols))


@pytest.mark.parametrize("share", [1.0, 0.7, 0.3, 0.15])
def test_the_peak_is_found_on_a_floor_of_outliers(share):
    generator = torch.Generator().manual_seed(0)
    clean = 0.01 * torch.randn(int(8000 * share), generator=generator)
    outliers = 2 * torch.rand(8000 - len(clean), generator=generator) - 1
    peak = find_peak(torch.cat([clean, outliers]))
    assert peak.deviation == pytest.approx(0.01, rel=0.15)
    assert peak.share == pytest.approx(share, abs=0.03)


def test_a_row_that_fits_only_its_dropouts_is_not_exact():
    generator = torch.Generator().manual_seed(0)
    left, right = (torch.randn(length, 3, generator=generator) for length in (150, 120))
    Y = (left @ right.T).where(torch.rand(150, 120, generator=generator) > 0.3, 0.0)
    data, locked = DenseObservations(Y, unit=1.0), left.clone()
    locked[7] = 0
    assert audit.is_exact(data, Pair(left, right), 1e-5)
    assert not audit.is_exact(data, Pair(locked, right), 1e-5)
    Y[7, 20:] = 0  # Now it is a row of zeros with a few outliers.
    assert audit.is_exact(DenseObservations(Y, unit=1.0), Pair(locked, right), 1e-5)
