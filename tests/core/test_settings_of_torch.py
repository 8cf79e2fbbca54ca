"""What a caller has set in torch changes no result, and is still set afterwards."""

import threading
from contextlib import contextmanager
from functools import partial
from operator import attrgetter

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import lrpca
from lrpca.core.precision import full_precision

aten = torch.ops.aten
PRODUCTS = (aten.mm, aten.bmm, aten.addmm, aten.addmm_, aten.baddbmm, aten.matmul)


class PretendTF32(TorchDispatchMode):
    """Keeps ten bits of the factors of a float32 product, while torch allows a GPU to."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        reduced = func.overloadpacket in PRODUCTS and torch.backends.cuda.matmul.allow_tf32
        if reduced and args[-1].dtype == torch.float32:
            cut = ((x.view(torch.int32) & -(1 << 13)).view(torch.float32) for x in args[-2:])
            args = (*args[:-2], *cut)
        return func(*args, **(kwargs or {}))


@contextmanager
def changed(get, put, value):
    before = get()
    put(value)
    try:
        yield
        assert get() == value
    finally:
        put(before)


def matmul_precision(value):
    return changed(torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, value)


@contextmanager
def tf32():
    with matmul_precision("high"), PretendTF32():
        assert (torch.full((1, 1), 1.0001) @ torch.ones(1, 1)).item() == 1
        yield


@contextmanager
def autocast():
    with torch.autocast("cpu"):
        yield
        assert torch.is_autocast_enabled("cpu")


SETTINGS = {
    "tf32": tf32,
    "autocast": autocast,
    "float64": lambda: changed(torch.get_default_dtype, torch.set_default_dtype, torch.float64),
    "inference": torch.inference_mode,
    "no_grad": torch.no_grad,
}
rng = np.random.default_rng(0)
SPIKES = 5 * (rng.random((80, 30)) < 0.05)
LOW_RANK = (rng.normal(size=(80, 2)) @ rng.normal(size=(2, 30)) + SPIKES).astype("f")
NO_RANK = (rng.normal(size=(80, 8)).cumsum(1) + SPIKES[:, :8]).astype("f")


def outputs(Y, folder):
    network = lrpca.load_pretrained()
    result = lrpca.decompose(Y, method=network)
    model = lrpca.RobustPCA().fit(Y)
    np.save(folder / "Y.npy", Y)
    lrpca.decompose_file(folder / "Y.npy", folder / "out", overwrite=True)
    names = ("status", "low_rank", "sparse", "outliers", "scores", "left")
    return {name: getattr(result, name) for name in names} | {
        "transform": model.transform(Y[:9]),
        "score_samples": model.score_samples(Y[:9]),
        "blocks": np.load(folder / "out" / "sparse.npy"),
    }


@pytest.fixture(scope="module", params=[LOW_RANK, NO_RANK], ids=["low rank", "no rank"])
def plain(request, tmp_path_factory):
    return request.param, outputs(request.param, tmp_path_factory.mktemp("plain"))


@pytest.mark.parametrize("setting", SETTINGS)
def test_no_result_changes(setting, plain, tmp_path):
    Y, expected = plain
    if setting == "tf32":
        with PretendTF32():  # Under any such mode the passes are torch's, which round differently.
            expected = outputs(Y, tmp_path)
    with SETTINGS[setting]():
        found = outputs(Y, tmp_path)
    for name, value in expected.items():
        np.testing.assert_array_equal(found[name], value, err_msg=name, strict=True)


def test_the_setting_returns_after_an_error():
    with matmul_precision("medium"), pytest.raises(ZeroDivisionError):
        lrpca.decompose(LOW_RANK, progress=lambda _: 1 / 0)


def test_a_thread_that_leaves_first_does_not_restore_it():
    inside, leave = threading.Event(), threading.Event()

    def work():
        with full_precision():
            inside.set()
            leave.wait(10)

    with matmul_precision("high"):
        (first := threading.Thread(target=work)).start()
        inside.wait(10)
        with full_precision():
            leave.set()
            first.join()
            assert torch.get_float32_matmul_precision() == "highest"


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
def test_the_setting_of_one_backend_is_kept():
    matmul = torch.backends.cuda.matmul
    with (
        changed(
            lambda: matmul.fp32_precision, lambda x: setattr(matmul, "fp32_precision", x), "tf32"
        ),
        full_precision(),
    ):
        assert not matmul.allow_tf32


@pytest.mark.parametrize("allowed", [False, True])
def test_cudnn_goes_without_tf32_and_gets_it_back(allowed, monkeypatch):
    monkeypatch.setattr(cudnn := torch.backends.cudnn, "allow_tf32", allowed)
    with full_precision():
        assert not cudnn.allow_tf32
    assert cudnn.allow_tf32 == allowed


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
@pytest.mark.parametrize("value", ["tf32", "ieee"])
@pytest.mark.parametrize("path", ["backends", "backends.cudnn", "backends.cudnn.conv"])
def test_so_it_does_under_the_newer_settings(path, value, monkeypatch):
    cudnn, owner = torch.backends.cudnn, attrgetter(path)(torch)
    monkeypatch.setattr(cudnn, "allow_tf32", True)
    with changed(lambda: owner.fp32_precision, partial(setattr, owner, "fp32_precision"), value):
        before = cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision
        with full_precision():
            assert cudnn.conv.fp32_precision == "ieee" and not cudnn.allow_tf32
        assert (cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision) == before
