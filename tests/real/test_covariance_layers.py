"""The covariance layers as a plain module, and on batches."""

import copy
import pickle

import pytest
import torch

import lrpca
from lrpca.kernels import Pair
from lrpca.network.covariance.predict import predict, predict_each
from lrpca.network.covariance.spectrum import ranks_at_cliff
from lrpca.training.cell_unrolling import CellUnrolling
from lrpca.training.plan import Loss, Stage
from lrpca.training.planted import PlantedProblem
from tests.kernels.test_triton_devices import CUDA, PretendDevice


@pytest.fixture(scope="module")
def network():
    return copy.deepcopy(lrpca.load_pretrained().covariance).requires_grad_(False)


def tables(m=90, n=16):
    """Four, with faults and gaps: in no order, a series, a spectrum in each row, and a season."""
    generator = torch.Generator().manual_seed(0)
    left, right, chance = (
        draw(4, length, n, generator=generator, dtype=torch.float64)
        for draw, length in ((torch.randn, m), (torch.randn, n), (torch.rand, m))
    )
    left[1], right[2] = left[1].cumsum(0) / 4, right[2].cumsum(1) / 2
    left[3] = left[3] / 3 + left[3, torch.arange(m) % 7]
    clean = left / torch.arange(1, n + 1) @ right
    return (clean + 8 * (chance < 0.04)).where(chance < 0.95, torch.nan), clean


def apart(first, second):
    return ((first - second).norm() / second.norm()).item()


@pytest.mark.parametrize("shape", [(90, 16), (20, 40)])
def test_a_fixed_depth_is_as_accurate_as_decompose(shape, network):
    Y, clean = tables(*shape)
    low_rank, sparse = network(Y)
    whole = torch.stack([predict(network, y).expected for y in Y])
    assert apart(low_rank, clean) < 1.1 * apart(whole, clean)
    faults = (Y - clean).nan_to_num()
    assert apart(sparse, faults) < 0.4 and not sparse[Y.isnan()].any()
    assert ((sparse != 0) != (faults != 0)).double().mean() < 0.02


def test_leading_axes_and_vmap_give_what_a_loop_gives(network):
    Y = tables()[0]
    alone = torch.stack([network(y).low_rank for y in Y])
    assert apart(network(Y.unflatten(0, (2, 2))).low_rank.flatten(0, 1), alone) < 1e-9
    assert apart(torch.vmap(network)(Y).low_rank, alone) < 1e-9


def test_there_is_a_split_for_each_layer_and_no_value_is_read(network):
    Y, bare = tables()[0].to("meta"), copy.deepcopy(network).to("meta")
    del bare.placement, bare.tail, bare.layers[2]
    assert [split.sparse.shape for split in bare.splits(Y, 2, every_layer=True)] == [Y.shape] * 2


def test_one_traced_graph_holds_for_other_values(network):
    class Shallow(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.network = network

        def forward(self, Y):
            return self.network.splits(Y, 1)[0].low_rank

    Y = tables()[0]
    traced = torch.export.export(Shallow(), (Y[:1],)).module()
    assert apart(traced(Y[3:]), Shallow()(Y[3:])) < 1e-9


@pytest.mark.parametrize("shape", [(90, 16), (20, 40)])
def test_the_gradient_is_that_of_central_differences(shape, network):
    Y, generator = tables(*shape)[0].requires_grad_(), torch.Generator().manual_seed(1)
    weights, direction = torch.randn(2, *Y.shape, dtype=Y.dtype, generator=generator)

    def value(Y):
        low_rank, sparse = network(Y)
        return ((low_rank + sparse / 2) * weights).sum()

    (gradient,) = torch.autograd.grad(value(Y), Y)
    with torch.no_grad():
        slope = (value(Y + 1e-8 * direction) - value(Y - 1e-8 * direction)) / 2e-8
    assert (gradient * direction).sum().item() == pytest.approx(slope.item(), rel=1e-3)


def test_empty_and_constant_lines_keep_their_place(network):
    Y, clean = tables()
    Y[:, :, 2], Y[:, :, 5], Y[:, 3], Y[0] = 7.0, torch.nan, torch.nan, torch.nan
    low_rank, sparse = network(Y.requires_grad_())
    (low_rank.square() + sparse).sum().backward()
    assert low_rank.isfinite().all() and Y.grad.isfinite().all()
    assert (low_rank[1:, :, 2] == 7).all()
    assert apart(low_rank[1:, 4:, 6:], clean[1:, 4:, 6:]) < 0.3


@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (30, 1), (3, 2)])
def test_any_shape_gets_a_finite_split(shape, network):
    split = network(tables(30, 30)[1][0, : shape[0], : shape[1]])
    assert all(part.shape == shape and part.isfinite().all() for part in split)


def test_float64_is_computed_in_float64_even_with_ties(network):
    Y = tables()[0].round(decimals=1)
    nudge = 1e-12 * torch.randn(Y.shape, dtype=Y.dtype, generator=torch.Generator().manual_seed(0))
    assert 0 < apart(network(Y + nudge).low_rank, network(Y).low_rank) < 1e-9


def test_all_else_is_computed_in_float32_even_under_autocast(network):
    Y = tables()[1][0].mul(8).round()
    wanted = network(Y.float())
    with torch.autocast("cpu", torch.bfloat16):
        for dtype in (torch.float32, torch.float16, torch.int32):
            torch.testing.assert_close(network(Y.to(dtype)), wanted)


def test_what_cannot_be_split_is_refused(network):
    for Y in (torch.ones(5), torch.ones(0, 5), torch.ones(5, 5, dtype=torch.cfloat)):
        with pytest.raises(ValueError, match="take real matrices"):
            network(Y)
    with pytest.raises(ValueError, match="depth of at least 1"):
        network.splits(torch.ones(5, 5), 0)


def test_each_matrix_of_a_batch_is_predicted_as_it_would_be_alone(network):
    Y, clean = tables(40, 40)
    gappy, units = Y[0].where(clean[2] > 0, torch.nan), clean[0, :, :1].mul(4).exp()
    constant, low_rank = Y[1].index_fill(1, torch.tensor(3), 2.0), clean[0, :, :2] @ clean[0, :2]
    Y = torch.cat([Y, torch.stack([gappy, Y[0] * units, constant, low_rank + clean[1] / 1e3])])
    together = predict_each(network, Y)
    for found, y in zip(together, Y, strict=True):
        alone = predict(network, y)
        torch.testing.assert_close(found[:3], alone[:3])
        assert (found.doubt, found.optimism) == (alone.doubt, pytest.approx(alone.optimism))
    assert together[4].optimism > 1
    assert ranks_at_cliff(together) == [ranks_at_cliff([each])[0] for each in together]
    assert ranks_at_cliff(together)[::7] == [None, 2]


def test_a_table_on_a_device_is_read_about_once_a_layer(network):
    Y = tables(5000, 12)[0][:1].float()
    with PretendDevice() as device:
        there = Y.to(CUDA)
        device.waits.clear()
        ranks_at_cliff(predict_each(network, there))
    assert device.operations <= 4000 and device.waits.total() <= 10 and not device.strays


def test_a_batch_of_training_problems_has_the_losses_of_its_members(network):
    Y, clean = (x.numpy() for x in tables())
    problems = [PlantedProblem.of(*pair, further=20) for pair in zip(clean, Y, strict=True)]
    names = ("Y", "clean", "deviations")
    stacked = {name: torch.stack([getattr(each, name) for each in problems]) for name in names}
    batch = PlantedProblem(**stacked, truth=problems[0].truth, rank=None, further=20)
    terms = Stage(0, 5, 1), Loss("log", "all", 1e-3)
    together = CellUnrolling(network, batch).losses(*terms)[0]
    alone = [CellUnrolling(network, each).losses(*terms)[0] for each in problems]
    torch.testing.assert_close(together, torch.stack(alone), atol=1e-3, rtol=0)

    error = CellUnrolling(network, problems[0]).losses(Stage(0, 2, 1), terms[1])[1][-1]
    factors = Pair(network.splits(problems[0].Y, 2)[0].low_rank, torch.eye(16))
    assert error.item() == pytest.approx(problems[0].squared_error(factors).item(), rel=1e-3)


def test_pickles_that_name_the_layers_as_they_were_released_still_load(network):
    stored = pickle.dumps(network, protocol=0)
    for name, released in ((b"CovarianceLayer", b"Layer"), (b"MedianLayer", b"InitialLayer")):
        assert name in stored
        stored = stored.replace(name, released)
    Y = tables()[0][0]
    torch.testing.assert_close(pickle.loads(stored)(Y), network(Y))


def test_the_cheaper_gradient_of_training_points_the_way_of_the_true_one(network):
    Y, clean = (x[1].numpy() for x in tables())
    learner, gradients = copy.deepcopy(network).requires_grad_(), []
    for detach in (True, False):
        unrolling = CellUnrolling(learner, PlantedProblem.of(clean, Y, further=20), detach)
        loss = unrolling.losses(Stage(0, 7, 1), Loss("log", "all", 1e-3))[0]
        parts = torch.autograd.grad(loss, list(learner.parameters()), materialize_grads=True)
        gradients.append(torch.cat([part.flatten() for part in parts]))
    assert 0.7 < torch.cosine_similarity(*gradients, 0) < 1
