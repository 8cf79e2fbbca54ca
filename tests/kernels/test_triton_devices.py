"""Every method on a pretend CUDA device, which refuses stray CPU tensors and counts waits.

Meta tensors have no values, and these methods branch on theirs. So the tensors here are ordinary
ones with a tag, which torch functions pass on by the rules of a real device.

`strays` names all that would go wrong on a real one: a tensor left on the CPU, a copy to the host
that is read before it has arrived, too large a batch for cuSOLVER, and sums in no fixed order.
"""

import inspect
import traceback
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

import lrpca
from lrpca import kernels
from lrpca.api import METHODS
from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.offload import Place
from lrpca.core.driver import solve as driver
from lrpca.kernels import Influence, Matrix, Pair
from lrpca.kernels.cuda import trial
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.paper import PaperNetwork
from lrpca.scale.files import decompose_file
from tests.methods import TAKE_ENTRY_LISTS, TAKE_MISSING

CUDA = torch.device("cuda", 0)
WHEREABOUTS = {"device": CUDA, "is_cpu": False, "is_cuda": True}
PACKAGE = str(Path(lrpca.__file__).parent)
READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "equal", "allclose"}
SHAPED_BY_VALUES = {"nonzero", "masked_select", "unique", "bincount", "coalesce"}
CHECKED = {f"linalg_{name}" for name in ("svd", "eigh", "eigvalsh", "inv", "pinv", "cholesky")}
INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
MOVES = {"to", "cpu", "type_as", "as_tensor", "tensor", "new_tensor"}
ATOMIC_SUMS = {"index_add", "index_add_", "scatter_add", "scatter_add_"}
SHAPES = {"__get__", "__len__", "size", "dim", "numel", "stride", "is_contiguous"}
MOST_EIGH = 32_000  # cuSOLVER is reported to fail on larger batches.


def flat(value):
    return [x for part in value for x in flat(part)] if isinstance(value, tuple | list) else [value]


def on_cpu(value):
    return "cpu" if isinstance(value, torch.device) else value


def is_tagged(value):
    return getattr(value, "on_device", False)


def memory(tensor):
    return tensor.untyped_storage().data_ptr()


def caller():
    for frame, line in traceback.walk_stack(inspect.currentframe()):
        if frame.f_code.co_filename.startswith(PACKAGE):
            return f"{frame.f_code.co_filename[len(PACKAGE) + 1 :]}:{line}"
    return "outside"


class PretendDevice(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.strays, self.waits, self.operations = set(), Counter(), 0
        self._on_their_way = {}  # Copies to the host since the last wait, by their memory.

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, func.__name__
        if name == "__get__" and is_tagged(args[0]) and func.__self__.__name__ in WHEREABOUTS:
            return WHEREABOUTS[func.__self__.__name__]
        if name == "__set__" and func.__self__.__name__ == "data":  # How a module moves.
            args[0].on_device = is_tagged(args[1])
            return func(*args)
        if func is torch.device or name in ("_parse_to", "_has_compatible_shallow_copy_type"):
            return func(*args, **kwargs)
        if name == "numpy" and kwargs.get("force"):
            if is_tagged(args[0]):
                self._wait()
            self._check_arrived(args[:1])
            return func(*args, **kwargs)
        leaves = flat((*args, *kwargs.values()))
        tensors = [x for x in leaves if isinstance(x, Tensor)]
        places = [x for x in leaves if isinstance(x, torch.device)]
        tagged = any(map(is_tagged, tensors))
        if places:
            args, kwargs = list(map(on_cpu, args)), {k: on_cpu(x) for k, x in kwargs.items()}
        target = places[0].type == "cuda" if places else tagged and name != "cpu"
        if name in ("to", "type_as") and not places:
            target = is_tagged(tensors[-1])
        result = func(*args, **kwargs)

        if self._on_their_way and name not in SHAPES:
            views = {memory(x) for x in flat(result) if isinstance(x, Tensor)}
            self._check_arrived([x for x in tensors if memory(x) not in views])
        if name in MOVES or name == "copy_":
            source = args[1] if name in ("new_tensor", "copy_") else args[0]
            target = is_tagged(args[0]) if name == "copy_" else target
            if is_tagged(source) != target:
                result = result if name == "copy_" else result.clone()
                if not kwargs.get("non_blocking", any(x is True for x in args[1:])):
                    self._wait()
                elif not target:
                    self._on_their_way[memory(result)] = result, caller()
        elif tagged:
            self._check(name, args, tensors)
        if target:
            self.operations += name != "__get__" and any(
                isinstance(x, Tensor) for x in flat(result)
            )
            for tensor in flat(result):
                if isinstance(tensor, Tensor):
                    tensor.on_device = True
        return result

    def _wait(self):
        self.waits[caller()] += 1
        self._on_their_way.clear()

    def _check_arrived(self, tensors):
        for tensor in tensors if self._on_their_way else ():
            if copy := self._on_their_way.get(memory(tensor)):
                self.strays.add(f"non_blocking copy to the host read early at {copy[1]}")

    def _check(self, name, args, tensors):
        strays = [x for x in tensors if x.ndim and not is_tagged(x)]
        waits = name in READS | SHAPED_BY_VALUES | CHECKED
        if name in INDEXING and is_tagged(args[0]):
            # An index may come from the CPU. One of booleans has to be counted first.
            index = [x for x in flat(args[1]) if isinstance(x, Tensor)]
            waits = any(x.dtype == torch.bool or not is_tagged(x) or not x.ndim for x in index)
            strays = [x for x in strays if not any(x is i for i in index)]
        if name in ("numpy", "__array__") or strays:
            self.strays.add(f"{name} at {caller()}")
        if name in ("linalg_eigh", "linalg_eigvalsh") and tensors[0].shape[:-2].numel() > MOST_EIGH:
            self.strays.add(f"{name} of too many matrices at {caller()}")
        if name in ATOMIC_SUMS and tensors[0].is_floating_point():
            self.strays.add(f"unrepeatable {name} at {caller()}")
        if waits:
            self._wait()


@pytest.fixture
def device(monkeypatch):
    """With all the work on it, as for a matrix far larger than these."""
    monkeypatch.setattr(driver, "place_for", lambda *_: Place.DEVICE)
    monkeypatch.setattr(trial, "triton_works", lambda *_: False)
    with PretendDevice() as mode:
        yield mode


def problem(gaps=False, noise=0.0, shape=(60, 50)):
    generator = torch.Generator().manual_seed(0)
    left, right = (torch.randn(length, 2, generator=generator) for length in shape)
    chance, normal = (draw(shape, generator=generator) for draw in (torch.rand, torch.randn))
    Y = left @ right.T + normal * torch.where(chance < 0.05, 5, noise)
    return Y.where((chance < 0.9) | (not gaps), torch.nan)


def test_the_pretence_notices_strays_and_waits(device):
    there = torch.ones(3, device=CUDA)
    assert (there * torch.tensor(2.0)).device == CUDA
    assert not device.strays and not device.waits
    assert (there + torch.ones(3)).sum().item() == 6
    there.numpy()
    assert len(device.strays) == 2 and device.waits.total() == 1


@pytest.mark.parametrize("waited", [False, True])
@pytest.mark.parametrize(
    "fetch",
    [
        lambda x: x.to(torch.zeros(1), non_blocking=True),
        lambda x: torch.empty(3).copy_(x, non_blocking=True),
    ],
)
def test_it_notices_a_copy_to_the_host_that_is_read_before_a_wait(fetch, waited, device):
    there = torch.ones(3, device=CUDA)
    part = fetch(there)[:2]
    assert part.shape == (2,) and part.is_cpu and not device.strays and not device.waits
    if waited:
        there.sum().item()
    part.exp()
    assert bool(device.strays) != waited


def test_it_notices_large_batches_of_eigh_and_unrepeatable_sums(device):
    torch.linalg.eigh(torch.ones(MOST_EIGH, 1, 1, device=CUDA))
    assert not device.strays
    torch.linalg.eigh(torch.ones(2, MOST_EIGH // 2 + 1, 1, 1, device=CUDA))
    there = torch.ones(3, device=CUDA)
    there.index_add(0, there.long(), there)
    assert len(device.strays) == 2


CASES = [
    *((method, "dense") for method in METHODS),
    *((method, "gaps") for method in TAKE_MISSING),
    *((method, "entries") for method in TAKE_ENTRY_LISTS),
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("method", "form"), CASES)
def test_no_method_leaves_a_tensor_on_the_cpu(method, form, device):
    Y = problem(gaps=form != "dense")
    Y = Y.nan_to_num().to_sparse() if form == "entries" else Y
    steps = None if method == "lrpca" else 2
    result = lrpca.decompose(Y.to(CUDA), 2, method=method, max_iter=steps)
    assert result.low_rank.device == result.sparse.device == CUDA
    assert not device.strays


@pytest.mark.parametrize("shape", [(60, 50), (200, 6)])
def test_nor_does_finding_the_rank_of_noisy_data(shape, device):
    result = lrpca.decompose(problem(noise=0.05, shape=shape).numpy(), device=CUDA)
    assert result.outliers.any()
    assert not device.strays


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_nor_does_a_file_in_blocks(noise, device, tmp_path):
    np.save(tmp_path / "Y.npy", problem(gaps=True, noise=noise).numpy())
    assert decompose_file(tmp_path / "Y.npy", tmp_path / "out", 2, device=CUDA)["rank"] == 2
    assert not device.strays


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["paper", "exact", "batch", "table", "new rows"])
def test_weights_on_the_device_serve_data_on_the_host(kind, device):
    network = lrpca.load_pretrained("paper-10" if kind == "paper" else "default").to(CUDA)
    table = torch.randn(80, 8, generator=torch.Generator().manual_seed(0)).cumsum(1)
    if kind == "new rows":
        lrpca.RobustPCA(method=network).fit(table.numpy()).score_cells(table[:5].numpy())
    elif kind == "table":
        network(table)
    else:
        network(torch.stack([problem()] * 8) if kind == "batch" else problem(), 2)
    assert not device.strays


def counting_waits(device, function, counts):
    def counted(*args):
        before = device.waits.copy()
        result = function(*args)
        counts.append(device.waits - before)
        return result

    return counted


def test_the_feedforward_layers_of_the_paper_never_wait(device):
    network, data = lrpca.load_pretrained("paper-10"), DenseObservations(problem().to(CUDA))
    state, counts = network.init(data, 2), []
    states = counting_waits(device, list, counts)(network.steps(data, state, len(network.layers)))
    assert len(states) == len(network.layers) and counts == [Counter()]


@pytest.mark.parametrize(("method", "most"), [(AdaptiveNetwork(0), 5), (PaperNetwork(0), 3)])
def test_a_layer_of_the_tail_waits_a_few_times(method, most, device):
    Y, totals = problem(shape=(600, 500)).to(CUDA), []
    lrpca.decompose(Y, 2, method=method, progress=lambda _: totals.append(device.waits.total()))
    assert 0 < totals[2] - totals[1] <= most


@pytest.mark.parametrize("works", [True, False])
def test_cuda_tensors_go_to_triton_if_it_works_and_never_wait(works, device, monkeypatch):
    triton_gpu, launches = pytest.importorskip("lrpca.kernels.cuda.dense"), []

    class Kernel:
        def __getitem__(self, grid):
            return lambda *arguments, **_: launches.append(arguments)

    monkeypatch.setattr(trial, "triton_works", lambda *_: works)
    monkeypatch.setattr(triton_gpu, "kernel", Kernel())
    lines, tables = (
        Pair(*(torch.ones(length, *width, device=CUDA) for length in (5, 4)))
        for width in ((), (2,))
    )
    matrix = Matrix(torch.ones(5, 4, device=CUDA), None, lines)
    kernels.sweep(matrix, tables, Influence(lines), tables, tables)
    assert kernels.backend_for(matrix) == ("triton" if works else "torch")
    assert len(launches) == works
    assert all(is_tagged(x) for x in flat(launches) if isinstance(x, Tensor))
    assert not device.strays and not device.waits
