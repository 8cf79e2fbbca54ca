"""What can be shown of the Triton kernel with no device."""

import os
import re
import subprocess
import sys
from importlib import import_module
from itertools import product
from pathlib import Path

import pytest
import torch
from packaging.version import Version

from lrpca.kernels import Pair, reference
from lrpca.kernels.cuda import trial
from lrpca.kernels.cuda.grid import grid_for

triton = pytest.importorskip("triton")
triton_gpu = pytest.importorskip("lrpca.kernels.cuda.dense")
TRITON = Version(triton.__version__)
CPU = torch.device("cpu")
TYPES = {torch.uint8: "*u8", torch.float32: "*fp32", torch.float64: "*fp64"}


def test_values_in_the_interpreter():
    # Triton reads the setting when it is first imported, so this takes a process of its own.
    cases = Path(__file__).with_name("test_triton_values.py")
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", str(cases)],
        env=os.environ | {"TRITON_INTERPRET": "1"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.mark.skipif(os.environ.get("TRITON_INTERPRET") == "1", reason="nothing is compiled")
@pytest.mark.parametrize(
    ("capability", "dtype", "backward"),
    [*product([80, 90], TYPES, [False]), (80, torch.float32, True), (90, torch.float64, True)],
)
def test_compiles_without_spills(capability, dtype, backward, tmp_path):
    module = import_module(f"lrpca.kernels.cuda.{'backward' if backward else 'dense'}")
    kernel, problem = module.kernel, trial._problem(CPU, dtype, True)
    assert all(p.do_not_specialize for p in kernel.params), "a launch would compile other code"
    arguments = module.prepare(*problem, *[True] * backward)[1]
    types = [TYPES[x.dtype] if isinstance(x, torch.Tensor) else "i32" for x in arguments]
    source = triton.compiler.ASTSource(kernel, dict(zip(kernel.arg_names, types, strict=True)))
    target = triton.backends.compiler.GPUTarget("cuda", capability, 32)
    if dtype == torch.float64 and TRITON.release < (3, 5):  # That of torch before 2.9.
        # Its `dot` takes no float64. The trial on the device then falls back to plain torch.
        with pytest.raises(triton.CompilationError):
            triton.compile(source, target, module.OPTIONS)
        return
    compiled = triton.compile(source, target, module.OPTIONS)

    binary = tmp_path / "kernel.cubin"
    binary.write_bytes(compiled.asm["cubin"])
    tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
    report = subprocess.check_output([tool, "--dump-resource-usage", binary], text=True)
    usage = {name: int(size) for name, size in re.findall(r"(REG|STACK|LOCAL):(\d+)", report)}
    print(usage, "shared:", compiled.metadata.shared)
    # Older compilers put up to two words on the stack.
    assert usage["LOCAL"] == 0 and usage["STACK"] <= (8 if TRITON.release < (3, 9) else 0)
    assert compiled.metadata.shared <= 48 * 1024
    assert not re.search(r"tf32|\batom\.|\bred\.", compiled.asm["ptx"])


@pytest.mark.parametrize(
    "shape", [(2000, 2000), (2001, 3333), (10**4, 10**4), (10**7, 60), (60, 10**7), (10**6, 10**5)]
)
def test_a_pass_fills_a_device_with_bounded_scratch(shape):
    m, n = shape
    for rank in (1, 2, 5, 20, 50, 100):
        grams = rank * (rank + 3) // 2
        for rows, cols in [(rank + 1, rank + 1), (rank + 3, 0), (0, rank + 3), (grams, 0)]:
            slabs, panels, scratch = grid_for(m, n, rows, cols)
            assert 256 <= slabs * panels < 2**16
            assert slabs <= -(-m // 32) and panels <= -(-n // 32), "a program would have no tile"
            assert scratch == panels * m * rows + slabs * n * cols
            if rows != grams or min(shape) >= 2000:
                assert scratch <= max(m * n / 16, 16 * (m * rows + n * cols))


def test_a_large_batch_fills_a_device_with_one_program_for_each_matrix():
    assert grid_for(64, 64, 3, 3, 1024)[:2] == (1, 1)
    assert grid_for(64, 64, 3, 3, 16)[:2] == (2, 2)


def test_the_check_on_first_use_gives_a_program_several_tiles():
    (_, slabs, panels), _, _ = triton_gpu.prepare(*trial._problem(CPU, torch.float32, True))
    assert 1 < 32 * slabs < trial._SHAPE[0] and 1 < 32 * panels < trial._SHAPE[1]


def slightly_off(*args):
    sums = reference.sweep(*args)
    return sums._replace(weight=Pair(sums.weight.rows, sums.weight.cols * (1 + 2**-11)))


def failing(*args):
    raise RuntimeError("no kernel image")


@pytest.fixture
def fresh_trial():
    trial.triton_works.cache_clear()
    yield
    trial.triton_works.cache_clear()


@pytest.mark.parametrize(("sweep", "cause"), [(slightly_off, "not close"), (failing, "no kernel")])
def test_a_bad_kernel_is_refused_with_one_warning(sweep, cause, fresh_trial, monkeypatch):
    monkeypatch.setattr(triton_gpu, "sweep", sweep)
    with pytest.warns(UserWarning, match=cause) as caught:
        assert not any(trial.triton_works(CPU, torch.float32) for _ in range(2))
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_a_missing_triton_is_no_cause_for_a_warning(fresh_trial, monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    assert not trial.triton_works(CPU, torch.float32)
