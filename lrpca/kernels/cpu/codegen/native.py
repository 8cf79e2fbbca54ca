"""Compiling, caching and calling the kernels that are written with `simd`.

They go straight to Numba's LLVM. Its Python front end takes tens of times longer over them, and
its vectoriser gives up on loops whose rank is known only at run time.
"""

import ctypes
import hashlib
import inspect
import os
import struct
import sys
import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numpy as np
import torch
from llvmlite import binding, ir
from torch import Tensor

from lrpca.kernels.cpu.codegen.simd import (
    DOUBLE,
    POINTER,
    RESULTS,
    WORD,
    Code,
    Pointer,
    Value,
    Variable,
    View,
)
from lrpca.kernels.cpu.threads import Task, count_parts, run_task, share_out
from lrpca.kernels.notice import compiling
from lrpca.kernels.scalars import Scalar
from lrpca.kernels.spec import Pair

_ELEMENTS = {
    torch.bool: ir.IntType(8),
    torch.uint8: ir.IntType(8),
    torch.int64: WORD,
    torch.float32: ir.FloatType(),
    torch.float64: DOUBLE,
}
_HELD_NUMBERS = (Tensor, np.generic)
_NO_MEMORY = "there is no memory left for a kernel's work space"
_DIGEST_BYTES = 32
# A job is the results, the four words of `Code.progress`, and the arguments.
_OUTCOME = struct.Struct(f"{RESULTS}d16xq")
# The cost of an entry of an argument, in multiplications of a pass.
_WORK_PER_ENTRY = 40
_compiling = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child must not begin with the lock held by a thread that it does not have.
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


def _digest_of(folder: Path) -> bytes:
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(folder.rglob("*.py"))))).digest()


# All that could have a say in a kernel's code, as it is when it is imported. That is the whole of
# `kernels/`, since constants come from `spec` and `reference`.
_SOURCES = _digest_of(Path(__file__).parents[2])


class Processor(NamedTuple):
    name: str
    features: str

    @property
    def registers(self) -> tuple[int, int]:
        """The bytes of a vector register, and how many there are."""
        flags = f"{self.features},"
        if "+avx512f," in flags:
            return 64, 32
        return 32 if "+avx," in flags else 16, 16


@cache
def processor() -> Processor:
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system.
        features = ""
    return Processor(binding.get_host_cpu_name(), features)


class Sides:
    """A `Pair` as a kernel sees it. The side, 0 or 1, is known only when the kernel runs."""

    def __init__(self, rows: View, cols: View) -> None:
        self.rows, self.cols = rows, cols

    def __getitem__(self, side: Value) -> View:
        return self.cols.where(side > 0, self.rows)

    def other(self, side: Value) -> View:
        return self.rows.where(side > 0, self.cols)


class _Runner(ABC):
    @abstractmethod
    def run(self, parts: int, threads: int, *arguments: Any) -> tuple[Scalar, ...]:
        """Returns what the kernel reports, and zeros after that."""

    def __call__(self, parts: int, *arguments: Any) -> tuple[Scalar, ...]:
        return self.run(parts, parts, *arguments)

    def on_each_side(self, *arguments: Any) -> tuple[Scalar, ...]:
        """Parts 0 and 1, in turn."""
        return self.run(2, 1, *arguments)


class Kernel(_Runner):
    """Decorates `write(code, part, *arguments)`, which is then called as `(parts, *arguments)`.

    The parts run at once. A CPU tensor arrives as a `View`, a `Pair` of vectors or of matrices as
    `Sides`, and an int or a float as a `Value`. None, bools and named tuples arrive as they are.
    Each case of those and of the dtypes is compiled apart.
    """

    def __init__(self, write: Callable[..., None]) -> None:
        self.write = write
        self.tasks: dict[tuple[Any, ...], tuple[Any, struct.Struct, Any]] = {}
        parameters = list(inspect.signature(write).parameters.values())[2:]
        self.numbers = {k for k, each in enumerate(parameters) if each.annotation is Value}

    def over(self, like: Tensor, axes: int) -> _Runner:
        """Itself if `like` has so many axes. With one more, it runs on each member of the batch."""
        return self if like.ndim == axes else _Batch(self, like)

    def run(self, parts: int, threads: int, *arguments: Any) -> tuple[float, ...]:
        words: list[Any] = [0, parts, 0, 0]
        kinds: list[Any] = [processor()]
        for argument in arguments:
            kind = type(argument)
            if kind is float or kind is int:
                words.append(argument)
                kinds.append(kind)
            elif kind is Pair:
                rows, cols = argument
                shape = rows.shape
                words += (rows.data_ptr(), *shape, *rows.stride())
                words += (cols.data_ptr(), *cols.shape, *cols.stride())
                kinds.append((len(shape), rows.dtype, cols.dtype))
            elif argument is None or kind is bool:  # To ask if it is a tensor would be slow.
                kinds.append(argument)
            elif isinstance(argument, Tensor) and len(kinds) - 1 not in self.numbers:
                shape = argument.shape
                words += (argument.data_ptr(), *shape, *argument.stride())
                kinds.append((len(shape), argument.dtype))
            elif isinstance(argument, _HELD_NUMBERS):
                words.append(argument.item())
                kinds.append(type(words[-1]))
            else:
                kinds.append(argument)
        task, layout, block = self.tasks.get(key := tuple(kinds)) or self.prepare(words, key)
        layout.pack_into(job := block(), 0, *words)
        run_task(task, job, threads)
        outcome = _OUTCOME.unpack_from(job)
        if outcome[-1]:
            raise MemoryError(_NO_MEMORY)
        return outcome[:-1]

    def prepare(self, words: list[Any], kinds: tuple[Any, ...]) -> tuple[Any, struct.Struct, Any]:
        """The machine code for these kinds of arguments, and the layout and type of its job."""
        if kinds not in self.tasks:
            with _compiling:
                fields = "".join("d" if type(word) is float else "q" for word in words)
                layout = struct.Struct(f"{8 * RESULTS}x{fields}")
                self.tasks[kinds] = self._load(*kinds), layout, ctypes.c_int64 * (layout.size // 8)
        return self.tasks[kinds]

    def _load(self, target: Processor, *kinds: Any) -> Any:
        identity = (llvmlite.__version__, binding.get_process_triple(), target, kinds)
        digest = hashlib.sha256(repr((*identity, self.write.__module__)).encode() + _SOURCES)
        name = f"lrpca{self.write.__name__}_{digest.hexdigest()[:32]}"
        engine = _engine()
        if not engine.get_function_address(name):
            if (machine_code := _recall(name)) is None:
                with compiling():
                    machine_code = _keep(name, _compile(self._module(name, target, kinds), target))
            engine.add_object_file(binding.ObjectFileRef.from_data(machine_code))
            engine.finalize_object()
        return Task(engine.get_function_address(name))

    def _module(self, name: str, target: Processor, kinds: tuple[Any, ...]) -> Any:
        """A function of the address of the arguments, which takes parts until none is left."""
        module = ir.Module()
        module.triple = binding.get_process_triple()
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [POINTER]), name)
        function.attributes.add("nounwind")
        builder = ir.IRBuilder(function.append_basic_block())
        code = Code(builder, *target.registers)
        job = code.progress
        words = (job + index for index in range(4, sys.maxsize))
        arguments = [_argument(kind, words) for kind in kinds]
        going = Variable(job[1] > 0)
        for _ in code.while_true(going):
            part = code.take_part()
            going.value = part < job[1]
            with code.when(going.value):
                self.write(code, part, *arguments)
                code.free_scratch()
        builder.ret_void()
        builder.position_at_end(code.out_of_memory)
        job[2] = code.word(1)
        code.free_scratch()
        builder.ret_void()
        return module


class _Batch(_Runner):
    """A kernel's own machine code, run on a table of jobs with a row for each member of a batch.

    A tensor of one axis is shared by the members. A `Value` may be given a tensor with a number
    for each. Whatever the kernel reports comes back as a column, in the dtype of `like`.
    """

    def __init__(self, kernel: Kernel, like: Tensor) -> None:
        self.kernel, self.count = kernel, like.shape[0]
        self.real = np.float64 if like.dtype is torch.float64 else np.float32

    def run(self, parts: int, threads: int, *arguments: Any) -> tuple[Tensor, ...]:
        task, jobs, entries = self._jobs(parts, arguments)
        # As many threads may call on one job as would without a batch.
        calls, workers = self.count * threads, count_parts(_WORK_PER_ENTRY * entries)
        shares = share_out(workers := max(threads, workers), calls)
        address, share = ctypes.cast(task, ctypes.c_void_p).value, -(-calls // shares)
        _each_job.run(shares, workers, address, torch.from_numpy(jobs), threads, share)
        if jobs[:, RESULTS + 2].any():
            raise MemoryError(_NO_MEMORY)
        with np.errstate(over="ignore"):
            reports = jobs.view(np.float64).T[:RESULTS, :, None].astype(self.real, order="C")
        return tuple(map(torch.from_numpy, reports))

    def _jobs(self, parts: int, arguments: tuple[Any, ...]) -> tuple[Any, np.ndarray, int]:
        """The machine code, the table, and how many entries the arguments have."""
        words: list[Any] = [0, parts, 0, 0]
        kinds: list[Any] = [processor()]
        strides, columns, entries = {}, {}, 0
        for index, argument in enumerate(arguments):
            if isinstance(argument, Tensor) and index in self.kernel.numbers:
                columns[RESULTS + len(words)], argument = argument.numpy(force=True), 0.0
            elif isinstance(argument, np.generic):
                argument = argument.item()
            if type(argument) in (int, float):
                words.append(argument)
                kinds.append(type(argument))
            elif isinstance(argument, (Tensor, Pair)):
                sides = argument if isinstance(argument, Pair) else [argument]
                for side in sides:
                    shape, steps = side.shape, side.stride()
                    if len(shape) > 1:
                        if shape[0] != self.count:
                            raise ValueError(f"{tuple(shape)} is not a batch of {self.count}")
                        strides[RESULTS + len(words)] = steps[0] * side.element_size()
                        shape, steps, entries = shape[1:], steps[1:], entries + side.numel()
                    words += (side.data_ptr(), *shape, *steps)
                kinds.append((len(shape), *(side.dtype for side in sides)))
            else:
                kinds.append(argument)
        task, layout, _ = self.kernel.prepare(words, tuple(kinds))
        jobs = np.frombuffer(layout.pack(*words), np.int64)[None].repeat(self.count, 0)
        jobs.T[list(strides)] += np.outer(list(strides.values()), np.arange(self.count))
        for word, column in columns.items():
            jobs.view(np.float64)[:, word] = column.ravel()
        return task, jobs, entries


@Kernel
def _each_job(
    code: Code, part: Value, task: Value, jobs: View, visits: Value, share: Value
) -> None:
    signature = ir.FunctionType(ir.VoidType(), [POINTER])
    function = code.builder.inttoptr(task.raw, signature.as_pointer())
    for call in code.range((part * share + share).at_most(jobs.height * visits), part * share):
        code.builder.call(function, [jobs.at(call // visits).raw])


def room_like(tensor: Tensor) -> Tensor:
    """Contiguous, for a kernel's output."""
    return torch.empty_like(tensor) if tensor.is_contiguous() else tensor.new_empty(tensor.shape)


def by_columns(like: Tensor, width: int) -> Tensor:
    """Room for a kernel's output, as tall as the matrices `like`."""
    shape = like.shape
    if len(shape) == 2:
        return like.new_empty_strided((shape[0], width), (1, shape[0]))
    return like.new_empty_strided((*shape[:2], width), (shape[1] * width, 1, shape[1]))


def is_any(flag: Scalar) -> bool:
    """Whether a report is other than zero, for any member of a batch."""
    return flag != 0 if type(flag) is float else bool(flag.any())


def _argument(kind: Any, words: Iterator[Pointer]) -> Any:
    if kind is int or kind is float:
        return next(words).viewed_as(WORD if kind is int else DOUBLE).load()
    if type(kind) is not tuple:
        return kind
    views = [_view(kind[0], dtype, words) for dtype in kind[1:]]
    return views[0] if len(views) == 1 else Sides(*views)


def _view(dimensions: int, dtype: torch.dtype, words: Iterator[Pointer]) -> View:
    address = next(words).viewed_as(POINTER).load()
    code, sizes = address.code, [next(words).load() for _ in range(2 * dimensions)]
    across = sizes[1::2] if dimensions == 2 else (code.word(1), code.word(0))
    return View(Pointer(code, address.raw, _ELEMENTS[dtype]), *sizes[::dimensions], *across)


def _machine(target: Processor) -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    family = binding.Target.from_triple(binding.get_process_triple())
    reloc = "static" if family.name.startswith("x86") else "default"
    return family.create_target_machine(*target, opt=2, reloc=reloc, jit=True)


@cache
def _engine() -> Any:
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _machine(processor()))


def _compile(module: Any, target: Processor) -> bytes:
    machine, parsed = _machine(target), binding.parse_assembly(str(module))
    parsed.data_layout = str(machine.target_data)
    parsed.verify()
    options = binding.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
    passes = binding.create_pass_builder(machine, options)
    passes.getModulePassManager().run(parsed, passes)
    return bytes(machine.emit_object(parsed))


def _folders() -> list[Path]:
    """Where Numba would cache, in its order."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "lrpca")]
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(__file__).with_name("__pycache__"), Path(user, "numba", "lrpca")]


def _recall(name: str) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            content = (folder / f"{name}.o").read_bytes()
            if hashlib.sha256(content[_DIGEST_BYTES:]).digest() == content[:_DIGEST_BYTES]:
                return content[_DIGEST_BYTES:]
    return None


def _keep(name: str, machine_code: bytes) -> bytes:
    """Without a folder that can be written, each process compiles for itself."""
    for folder in _folders():
        partial = folder / f"{name}.{uuid.uuid4().hex}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(hashlib.sha256(machine_code).digest() + machine_code)
            partial.replace(folder / f"{name}.o")
            break
        except OSError:
            with suppress(OSError):
                partial.unlink()
    return machine_code
