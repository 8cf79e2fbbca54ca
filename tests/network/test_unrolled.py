"""Networks as plain modules."""

import pytest
import torch

import lrpca
import lrpca.solvers
from lrpca import nn
from lrpca.nn import Split, Unrolled

SOURCES = {
    "paper": lambda layers=12: Unrolled("paper-10", rank=2, layers=layers),
    "exact": lambda layers=12: Unrolled("default", rank=2, layers=layers),
    "covariance": lambda layers=5: Unrolled("default", layers=layers),
}
each_network = pytest.mark.parametrize("kind", SOURCES)
with_a_rank = pytest.mark.parametrize("kind", ["paper", "exact"])


def problems(count=3, shape=(50, 40), dtype=torch.float64, noise=0.02, gaps=0.05):
    torch.manual_seed(7)
    X = torch.randn(count, shape[0], 2, dtype=dtype) @ torch.randn(count, 2, shape[1], dtype=dtype)
    chance = torch.rand(X.shape)
    Y = X + noise * torch.randn_like(X) + 7 * torch.randn_like(X).sgn() * (chance < 0.05)
    return Y.where(chance < 1 - gaps, torch.nan), X


def apart(a, b):
    return ((a - b).norm() / b.norm()).item()


@with_a_rank
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("shape", [(90, 80), (300, 120)])
def test_it_recovers_both_parts(kind, dtype, shape):
    Y, X = problems(2, shape, dtype, noise=0.0)
    with torch.no_grad():
        low_rank, sparse = SOURCES[kind](60)(Y)
    assert low_rank.dtype == sparse.dtype == dtype and apart(low_rank, X) < 1e-3
    assert apart(sparse, (Y - X).masked_fill(Y.isnan(), 0)) < 1e-2 and not sparse[Y.isnan()].any()


def test_the_exact_layers_take_columns_in_mixed_units():
    (Y, X), units = problems(2, (200, 30)), torch.logspace(-2, 2, 30)
    assert apart(SOURCES["exact"]()(Y * units).low_rank / units, X) < 0.02


@each_network
def test_a_batch_a_loop_and_vmap_agree(kind):
    network, Y = SOURCES[kind](4).double(), problems(4)[0]
    whole = network(Y.unflatten(0, (2, 2))).low_rank.flatten(0, 1)
    assert apart(torch.stack([network(y).low_rank for y in Y]), whole) < 1e-9
    assert apart(torch.vmap(network)(Y).low_rank, whole) < 1e-9
    with torch.no_grad():
        assert apart(network(Y).low_rank, whole) < 1e-7


@each_network
def test_it_reads_no_value(kind):
    splits = SOURCES[kind](2).to("meta")(torch.empty(3, 20, 16, device="meta"), every_layer=True)
    assert [split.sparse.shape for split in splits] == [(3, 20, 16)] * 2


@pytest.mark.parametrize(("kind", "exported"), [("exact", False), ("paper", True)])
def test_one_graph_holds_for_other_values(kind, exported):
    network, Y = SOURCES[kind](1).double(), problems(4, (20, 16))[0]
    if exported:
        traced = torch.export.export(network, (Y[:2],)).module()
    else:
        traced = torch.compile(network, fullgraph=True, backend="eager")
        traced(Y[:2])
    assert apart(traced(Y[2:])[0], network(Y[2:]).low_rank) < 1e-9


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        *((kind, torch.float64) for kind in SOURCES),
        ("paper", torch.cdouble),
        ("exact", torch.cdouble),
    ],
)
def test_the_gradient_is_the_slope(kind, dtype):
    network, Y = SOURCES[kind](5).double(), problems(2, dtype=dtype)[0]
    weights, direction = torch.randn(2, 2, *Y.shape, dtype=dtype), torch.randn_like(Y)

    def value(y):
        return (torch.stack(network(y)) * weights[0]).real.sum()

    (gradient,) = torch.autograd.grad(value(y := Y.clone().requires_grad_()), y)
    slope = (value(Y + 1e-8 * direction) - value(Y - 1e-8 * direction)) / 2e-8
    assert (gradient.conj() * direction).real.sum().item() == pytest.approx(slope.item(), rel=2e-3)


@each_network
def test_it_holds_what_it_runs_and_learns_all_that(kind):
    network, (Y, X) = SOURCES[kind](2), problems(dtype=torch.float32)
    (network(Y).low_rank - X).square().mean().backward()
    grads = [weights.grad for weights in network.parameters()]
    assert all(grad.isfinite().all() for grad in grads if grad is not None)
    assert sum(grad is None or not grad.any() for grad in grads) <= len(grads) / 4
    assert not any(part in name for name in network.state_dict() for part in ("tail", "layers.2"))


def test_it_trains_the_network_that_it_was_given():
    network = lrpca.load_pretrained("paper-10")
    assert {*map(id, Unrolled(network, 2, 3).parameters())} < {*map(id, network.parameters())}
    assert len(network.layers) == 10 and network.tail is not None


@each_network
@pytest.mark.parametrize("fault", ["zeros", "all missing", "empty lines", "infinity", "constant"])
def test_a_degenerate_matrix_harms_no_other(kind, fault):
    network, Y = SOURCES[kind](4), problems(2, dtype=torch.float32)[0]
    good = network(Y[1]).low_rank
    if fault == "empty lines":
        Y[0, 3], Y[0, :, 5] = torch.nan, torch.nan
    elif fault == "infinity":
        Y[0, 2, 2] = torch.inf
    else:
        Y[0] = {"zeros": 0.0, "all missing": torch.nan, "constant": 3.0}[fault]
    split = network(Y.requires_grad_())
    assert torch.stack(split).isfinite().all() and apart(split.low_rank[1], good) < 1e-3
    split.low_rank.square().mean().backward()
    grads = [Y.grad, *(weights.grad for weights in network.parameters())]
    assert all(grad is None or grad.isfinite().all() for grad in grads)


@each_network
def test_autocast_and_half_precision(kind):
    network, (Y, X) = SOURCES[kind](), problems(dtype=torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(network(Y).low_rank, (plain := SOURCES[kind]()(Y).low_rank))
    assert apart(network(Y.bfloat16()).low_rank, X) < 1.5 * apart(plain, X)


@each_network
def test_it_is_saved_loaded_and_a_method(kind, tmp_path):
    network, Y = SOURCES[kind](6), problems(dtype=torch.float32)[0]
    with torch.no_grad():
        for weights in network.parameters():
            weights.add_(0.01)
        nn.save_checkpoint(network, tmp_path / "net.safetensors")
        loaded, expected = lrpca.load_pretrained(tmp_path / "net.safetensors"), network(Y)
        assert isinstance(loaded(Y), Split) and torch.equal(loaded(Y).sparse, expected.sparse)
    assert torch.equal(lrpca.decompose(Y, method=loaded).low_rank, expected.low_rank)


class Reading(nn.Layer):
    def forward(self, data, factors):
        shapes.append(factors.rows.shape)
        limit = 3 * float(data.residual(factors).detach().abs().median())
        pulls = data.residual(factors).clamp(-limit, limit)
        left, right = factors
        return (
            left + 0.7 * nn.precondition(pulls @ right, right),
            right + 0.7 * nn.precondition(pulls.T @ left, left),
        )


shapes = []


def test_a_layer_written_for_one_matrix_gets_one_at_a_time():
    Y, X = problems()
    assert apart(Unrolled(nn.Network([], Reading()), rank=2, layers=20)(Y).low_rank, X) < 0.02
    assert set(shapes) == {(50, 2)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Unrolled("paper-10"), "needs a rank"),
        (lambda: Unrolled("default", rank=0), "at least 1"),
        (lambda: Unrolled("default", layers=0), "from 1 to"),
        (lambda: Unrolled("default", 2, learn=["step_size"]), "is for solvers"),
        (lambda: Unrolled(nn.Network([Reading()]), 2, layers=2), "no tail"),
        (lambda: Unrolled("default", rank=9)(torch.ones(4, 20)), "cannot have rank 9"),
        (lambda: Unrolled("default")(torch.ones(9, 9) * 1j), "complex data without a rank"),
        (lambda: Unrolled("default")(torch.ones(9)), r"\(\.\.\., m, n\)"),
    ],
)
def test_what_cannot_be_unrolled_says_why(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_the_sparse_part_is_zero_at_good_cells(noise):
    Y, X = problems(dtype=torch.float32, noise=noise)
    flagged, spiked = SOURCES["exact"]()(Y).sparse != 0, (Y - X).abs() > 1
    assert flagged[spiked].all() and flagged[~spiked].float().mean() <= (0.04 if noise else 0)


@pytest.mark.parametrize(
    "solver", [lrpca.solvers.ScaledGD, lrpca.solvers.AccAltProj, lrpca.solvers.PCP]
)
@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (30, 1)])
def test_a_solver_takes_a_single_line(solver, shape):
    split = Unrolled(solver(), rank=1)(torch.arange(1.0, 1 + max(shape)).view(shape))
    assert split.low_rank.shape == shape and torch.stack(split).isfinite().all()
