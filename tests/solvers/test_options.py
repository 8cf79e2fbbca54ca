"""Each paper's own options, and its update against the dense formula."""

import numpy as np
import pyrpca
import pytest
import scipy.io
import torch

from lrpca import decompose
from lrpca.core.data.dense import DenseObservations
from lrpca.solvers import APGD, GD, IRCUR, NLEQ, PCP, AccAltProj, AltProj, ManifoldGD, ScaledGD
from tests.solvers.problems import error, listed, problem

VARIANTS = {
    "altproj, schedule": AltProj(gamma=0.7),
    "altproj, staged": AltProj(staged=True),
    "altproj, staged schedule": AltProj(staged=True, gamma=0.7),
    "accaltproj, schedule": AccAltProj(gamma=0.7, beta=0.03, beta_init=0.06),
    "accaltproj, trim": AccAltProj(trim=True),
    "accaltproj, trim to a level": AccAltProj(gamma=0.7, trim=True, incoherence=10),
    "scaledgd": ScaledGD(sparsity=0.2, step_size=0.5),
    "gd": GD(sparsity=0.2, step_size=0.5, incoherence=10),
    "manifold, projective": ManifoldGD(sparsity=0.2, step_size=0.7),
    "manifold, orthographic": ManifoldGD(retraction="orthographic"),
    "apgd, l1": APGD(penalty="l1"),
    "apgd, capped l1": APGD(penalty="capped-l1"),
    "apgd, scad": APGD(penalty="scad", concavity=3),
    "nleq": NLEQ(sparsity=0.2, condition=100),
    "pcp, fixed mu": PCP(mu=1.0, growth=1),
    "ircur, schedule": IRCUR(gamma=0.8, zeta_init=5.0),
    "ircur, resampled": IRCUR(resample=True, oversampling=6),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variant_recovers(name):
    truth, data = problem((200, 150))
    result = decompose(data, 2, method=VARIANTS[name])
    assert result.status == "exact"
    assert error(result.low_rank, truth) < 1e-4


def truncated(matrix, rank):
    u, sigma, vh = np.linalg.svd(matrix, full_matrices=False)
    return (u[:, :rank] * sigma[:rank]) @ vh[:rank]


def tangent_projection(matrix, u, v):
    return u @ u.T @ matrix + matrix @ v @ v.T - u @ u.T @ matrix @ v @ v.T


def first_step(solver):
    """Y, the factors before and after a step, and the states."""
    data = problem((60, 50))[1]
    observations = DenseObservations(torch.from_numpy(data), unit=1.0)
    before = solver.init(observations, 2)
    after = solver.step(observations, before)
    left, right = (factor.numpy() for factor in before.factors)
    return data, left, right, (after.factors.rows @ after.factors.cols.T).numpy(), before, after


@pytest.mark.parametrize("method", [AltProj, AccAltProj])
def test_projection_step_and_threshold_follow_the_paper(method):
    data, left, right, found, before, after = first_step(method(gamma=0.6, beta=0.03))
    residual = data - left @ right.T
    cleaned = data - residual * (np.abs(residual) > before.cutoff.lines.rows[0].item())
    if method is AccAltProj:
        cleaned = tangent_projection(cleaned, np.linalg.qr(left).Q, np.linalg.qr(right).Q)
    sigma = np.linalg.svd(cleaned, compute_uv=False)
    assert error(found, truncated(cleaned, 2)) < (1e-10 if method is AccAltProj else 1e-3)
    threshold = after.cutoff.lines.rows[0].item()
    assert threshold == pytest.approx(0.03 * (sigma[2] + 0.6 * sigma[0]), rel=0.02)


@pytest.mark.parametrize("name", ["scaledgd", "gd", "projective", "orthographic"])
def test_gradient_step_follows_the_paper(name):
    options = {"sparsity": 0.205, "step_size": 0.5}
    make = {"scaledgd": ScaledGD, "gd": GD}.get(name)
    solver = make(**options) if make else ManifoldGD(retraction=name, **options)
    data, left, right, found, _, _ = first_step(solver)
    size = np.abs(residual := data - left @ right.T)
    # Beyond the cutoffs lie the 10 largest of a row's 50 entries and the 12 of a column's 60.
    outlier = (size > np.sort(size, 1)[:, [39]]) & (size > np.sort(size, 0)[[47]])
    kept = np.where(outlier, 0, residual)
    u, v, target = np.linalg.qr(left).Q, np.linalg.qr(right).Q, left @ right.T + 0.5 * kept
    if name == "scaledgd":
        moves = kept @ np.linalg.pinv(right).T, kept.T @ np.linalg.pinv(left).T
        expected = (left + 0.5 * moves[0]) @ (right + 0.5 * moves[1]).T
    elif name == "gd":
        rate = 0.5 / np.linalg.norm(left, 2) ** 2
        expected = (left + rate * kept @ right) @ (right + rate * kept.T @ left).T
    elif name == "projective":
        expected = truncated(tangent_projection(target, u, v), 2)
    else:
        expected = target @ v @ np.linalg.inv(u.T @ target @ v) @ u.T @ target
    assert error(found, expected) < 1e-8


def test_gd_lengthens_its_step_when_much_of_each_line_is_left_out():
    truth, data = problem((300, 300), density=0.45, size=1.0)
    result = decompose(data, 2, method=GD(sparsity=0.56), max_iter=100)
    assert error(result.low_rank, truth) < 1e-4


def test_gd_brings_lopsided_factors_into_balance():
    truth = torch.from_numpy(problem(density=0)[0])
    data, solver = DenseObservations(truth), GD()
    state = solver.init(data, 2)
    left, right = state.factors
    state = type(state)(type(state.factors)(2 * left, right / 2), state.cutoff, state.stride)
    for _ in range(40):
        state = solver.step(data, state)
    left, right = state.factors
    torch.testing.assert_close(left.T @ left, right.T @ right, atol=0.01, rtol=1e-3)


def test_stages_recover_an_ill_conditioned_matrix():
    rng = np.random.default_rng(0)
    truth = (rng.standard_normal((200, 3)) * [1, 0.1, 0.01]) @ rng.standard_normal((3, 150))
    data = truth + rng.uniform(-3, 3, truth.shape) * (rng.random(truth.shape) < 0.1)
    result = decompose(data, 3, method=AltProj(staged=True))
    ranks = [record.rank for record in result.history]
    assert (ranks[0], ranks[-1], ranks) == (1, 3, sorted(ranks))
    assert error(result.low_rank, truth) < 1e-4


@pytest.mark.parametrize("solver", [NLEQ(), NLEQ(condition=8)], ids=["measured", "kappa"])
def test_the_rank_of_nleq_falls_from_an_overestimate(solver):
    truth, data = problem((300, 250), rank=3, size=1, observed=0.5)
    result = decompose(listed(data), 7, method=solver)
    assert (result.history[0].rank, result.rank, result.status) == (7, 3, "exact")
    assert error(result.low_rank, truth) < 1e-4


@pytest.mark.parametrize("method", ["apgd", "pcp"])
def test_needs_no_rank(method):
    truth, data = problem((250, 200), rank=12, density=0.05)
    result = decompose(data, method=method)
    assert (result.status, result.rank) == ("exact", 12)
    assert error(result.low_rank, truth) < 1e-4


def test_apgd_completes_a_noisy_matrix_without_bias():
    truth, data = problem((200, 150), density=0, noise=0.1, observed=0.4)
    errors = {}
    for penalty in ("mcp", "l1"):
        result = decompose(listed(data), method=APGD(penalty=penalty, outliers=False))
        errors[penalty] = error(result.low_rank, truth)
    assert errors["mcp"] < 1.2 * 0.1 * np.sqrt(2 * 350 / 12000) < errors["l1"]


def test_apgd_with_given_weights_minimises_the_convex_objective():
    data = 50 * problem((60, 50), noise=0.05)[1]
    solver = APGD(penalty="l1", rank_weight=60.0, sparse_weight=8.0)
    found = decompose(data, method=solver).low_rank
    best = np.zeros_like(data)
    for _ in range(400):
        u, sigma, vh = np.linalg.svd(best + np.clip(data - best, -8, 8), full_matrices=False)
        best = (u * np.maximum(sigma - 60, 0)) @ vh
    assert error(found, best) < 2e-3


@pytest.mark.filterwarnings("ignore::lrpca.ConvergenceWarning")
@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_pcp_agrees_with_pyrpca(noise):
    _, data = problem(noise=noise)
    low_rank, _ = pyrpca.rpca_pcp_ialm(data, 1 / np.sqrt(120), verbose=False)
    assert error(decompose(data, method="pcp").low_rank, low_rank) < 1e-4


@pytest.mark.parametrize("method", ["altproj", "accaltproj", "ircur", "nleq"])
def test_recovers_the_lrpca_authors_problem(data_dir, method):
    saved = scipy.io.loadmat(data_dir / "synthetic" / "n1000_r5_alpha0.3.mat")
    result = decompose(saved["Y_star"], 5, method=method)
    assert error(result.low_rank, saved["U_star"] @ saved["V_star"].T) < 1e-4


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (AltProj, {"gamma": 1}, "gamma must be a number above 0 and under 1"),
        (AccAltProj, {"incoherence": 3}, "trim=True"),
        (ScaledGD, {"sparsity": "0.1"}, "sparsity"),
        (GD, {"step_size": float("nan")}, "step_size"),
        (ManifoldGD, {"retraction": "exponential"}, "projective, orthographic"),
        (APGD, {"penalty": "l0"}, "l1, capped-l1, scad, mcp"),
        (APGD, {"penalty": "scad", "concavity": 2}, "concavity"),
        (APGD, {"step_size": 2}, "at most 1"),
        (NLEQ, {"condition": 0.5}, "condition"),
        (PCP, {"growth": 0.5}, "at least 1"),
        (IRCUR, {"zeta_init": 1.0}, "pass gamma"),
    ],
)
def test_bad_options_are_refused(make, options, message):
    with pytest.raises(ValueError, match=message):
        make(**options)


def test_an_option_may_be_a_numpy_scalar():
    Y = np.outer(np.arange(1.0, 61), np.arange(1.0, 41))
    result = decompose(Y, 1, method=ScaledGD(sparsity=np.float64(0.1)))
    np.testing.assert_allclose(result.low_rank, Y, rtol=1e-2)
