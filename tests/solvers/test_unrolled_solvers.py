"""Classical solvers as plain modules, with settings that are learned."""

import pytest
import torch

import lrpca
from lrpca.nn import Unrolled, save_checkpoint
from lrpca.solvers import APGD, GD, IRCUR, NLEQ, PCP, AccAltProj, AltProj, ManifoldGD, ScaledGD
from tests.kernels.test_triton_devices import CUDA, PretendDevice

USUAL = {
    "scaledgd": ScaledGD(),
    "gd": GD(),
    "manifold": ManifoldGD(),
    "accaltproj": AccAltProj(),
    "pcp": PCP(),
}
SOLVERS = USUAL | {
    "scaledgd, fixed": ScaledGD(sparsity=0.25, step_size=0.6),
    "gd, trimmed": GD(incoherence=4.0),
    "orthographic": ManifoldGD(retraction="orthographic"),
    "accaltproj, scheduled": AccAltProj(gamma=0.6, trim=True),
    "altproj": AltProj(),
    "pcp, rank 2": PCP(sparse_weight=0.15, mu=0.03),
    "pcp, complex": PCP(),
}
every_solver = pytest.mark.parametrize("name", SOLVERS)
pytestmark = pytest.mark.filterwarnings("ignore::lrpca.ConvergenceWarning")


def rank_for(name):
    return None if name in ("pcp", "pcp, complex") else 2


def unrolled(name, layers):
    return Unrolled(SOLVERS[name], rank_for(name), layers, learn=list(SOLVERS[name].learnable))


def problems(name, count=3, seed=0):
    """Y, its low-rank part and its outliers."""
    torch.manual_seed(seed)
    dtype = torch.complex128 if "complex" in name else torch.float64
    X = torch.randn(count, 50, 2, dtype=dtype) @ torch.randn(count, 2, 40, dtype=dtype)
    chance = torch.rand(X.shape)
    S = (chance < 0.05) * 7 * torch.randn_like(X).sgn()
    gaps = (chance > 0.9) & SOLVERS[name].takes_missing
    return (X + S + 0.01 * torch.randn_like(X)).masked_fill(gaps, torch.nan), X, S


@every_solver
def test_it_is_as_accurate_as_decompose_and_gives_its_outliers(name):
    Y, X, S = problems(name)
    low_rank, sparse = unrolled(name, 14)(Y)
    whole = lrpca.decompose(Y, rank_for(name), method=SOLVERS[name], max_iter=14).low_rank
    assert (low_rank - X).norm() < 1.2 * (whole - X).norm()
    assert (sparse - S).norm() < 0.01 * S.norm() + (low_rank - X).norm()
    assert not sparse[Y.isnan()].any()


@every_solver
def test_a_batch_is_a_loop_and_reads_no_value(name):
    network, Y = unrolled(name, 4), problems(name)[0]
    expected = torch.stack([network(y).low_rank for y in Y])
    torch.testing.assert_close(network(Y).low_rank, expected)
    torch.testing.assert_close(torch.vmap(network)(Y).low_rank, expected)
    assert network.to("meta")(Y.to("meta")).sparse.shape == Y.shape


@pytest.mark.parametrize("name", ["manifold", "pcp"])
def test_it_compiles_and_exports(name):
    network, example, Y = unrolled(name, 1), problems(name)[0], problems(name, seed=1)[0]
    torch.compiler.reset()
    compiled = torch.compile(network, fullgraph=True, backend="eager")
    for traced in (compiled, torch.export.export(network, (example,)).module()):
        torch.testing.assert_close(traced(Y)[0], network(Y).low_rank)


@pytest.mark.parametrize("name", [name for name in SOLVERS if "pcp" not in name])
def test_all_but_pcp_never_wait_for_a_gpu(name, monkeypatch):
    monkeypatch.setattr("lrpca.kernels.cuda.trial.triton_works", lambda *_: False)
    with PretendDevice() as device:
        network, Y = unrolled(name, 2).to(CUDA), problems(name)[0].to(CUDA)
        device.waits.clear()
        network(Y)
    assert not device.strays and not device.waits


@every_solver
def test_the_gradient_is_true_and_reaches_each_layer(name):
    network, Y = unrolled(name, 5), problems(name, 1)[0].requires_grad_()
    weights, direction = torch.randn(2, *Y.shape, dtype=Y.dtype)

    def value(y):
        return (network(y).low_rank * weights).real.sum()

    value(Y).backward()
    slope = (value(Y + 1e-8 * direction) - value(Y - 1e-8 * direction)).item() / 2e-8
    assert (Y.grad.conj() * direction).real.sum().item() == pytest.approx(slope, rel=1e-3)
    assert all(len(values) == 5 and values.grad.all() for values in network.parameters())


@every_solver
@pytest.mark.parametrize("kind", ["zeros", "rank 1", "empty row"])
def test_degenerate_input_leaves_all_finite(kind, name):
    Y = problems(name, 2)[0]
    Y = Y.to(torch.complex64 if Y.is_complex() else torch.float32)
    if kind == "empty row":
        Y[0, 3] = torch.nan
    else:
        Y[0] = kind == "rank 1"
    network = unrolled(name, 4)
    low_rank, sparse = network(Y.requires_grad_())
    (low_rank.abs().square().mean() + sparse.abs().square().mean()).backward()
    gradients = (x.grad for x in (Y, *network.parameters()))
    assert all(x.isfinite().all() for x in (low_rank, sparse, *gradients))


@every_solver
def test_the_default_dtype_changes_nothing(name):
    network, Y = unrolled(name, 3), problems(name)[0].real.float()
    expected = network(Y)
    torch.set_default_dtype(torch.float64)
    try:
        torch.testing.assert_close(network(Y), expected)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("name", USUAL)
def test_training_pays_and_is_saved(name, tmp_path):
    network, (Y, X, _), (new, truth, _) = unrolled(name, 3), problems(name), problems(name, seed=1)
    before = (network(new).low_rank - truth).norm()
    optimizer = torch.optim.Adam(network.parameters(), 0.04)
    for _ in range(12):
        optimizer.zero_grad()
        (network(Y).low_rank - X).norm().log().backward()
        optimizer.step()
    save_checkpoint(network, tmp_path / "learned.safetensors")
    loaded = lrpca.load_pretrained(tmp_path / "learned.safetensors")
    assert (loaded(new).low_rank - truth).norm() < 0.9 * before


class ForOneMatrix(ScaledGD):
    def _descend(self, factors, residual, step, share):
        assert factors.rows.ndim == 2 and isinstance(step, float) and isinstance(share, float)
        return super()._descend(factors, residual, step, share)


@pytest.mark.parametrize(
    ("solver", "learn", "message"),
    [
        *(
            (kind(), [], "cannot be unrolled.*ScaledGD")
            for kind in (APGD, NLEQ, IRCUR, ForOneMatrix)
        ),
        (AltProj(staged=True), [], "staged=False"),
        (ScaledGD(sparsity=0.1), ["sparsity"], "it can learn step_size"),
        (AccAltProj(gamma=0.6), ["gamma"], "it can learn step_size"),
        (AccAltProj(trim=True), ["trim"], "it can learn step_size"),
        (GD(incoherence=3.0), ["incoherence"], "it can learn step_size"),
        (PCP(), ["step_size"], "sparse_weight, mu, growth"),
    ],
)
def test_what_cannot_be_unrolled_or_learned_says_so(solver, learn, message):
    with pytest.raises(ValueError, match=message):
        Unrolled(solver, 2, 3, learn)


def test_a_subclass_still_gets_one_matrix_and_floats():
    Y, X, _ = problems("scaledgd")
    assert (lrpca.decompose(Y, 2, method=ForOneMatrix()).low_rank - X).norm() < 0.01 * X.norm()
