"""When the command line takes a matrix in blocks, and how it joins a job of torchrun's."""

import os
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from lrpca.core.memory import machine_memory
from lrpca.scale.driver import Method, takes
from lrpca.scale.files import decompose_file, map_array

# Solved whole, a noisy matrix needs about this many arrays of its size, outputs included.
_COPIES = 10


def place_in_job(source: Path | None) -> int:
    """This process's number in its job, or 0. Raises if a job could not share `source` out."""
    if not _is_one_of_many():
        return 0
    if source is None or not _is_real_matrix(source):
        raise ValueError(
            "torchrun shares out only a whole .npy matrix of real numbers, as it is stored; "
            "run this in a single process"
        )
    return int(os.environ["RANK"])


def wants_blocks(source: Path, method: Method) -> bool:
    """Whether to go through `split_file`: under torchrun, or when memory is short."""
    if not _is_real_matrix(source):
        return False
    matrix = map_array(source)
    needed = _COPIES * matrix.size * np.result_type(matrix.dtype, np.float32).itemsize
    return _is_one_of_many() or (takes(method) and needed > _memory_limit())


def split_file(path: Path, out: Path, device: str, **options: Any) -> dict[str, Any]:
    """`decompose_file`, together with the other processes of the job if there are any."""
    if not _is_one_of_many():
        return decompose_file(path, out, device=device, **options)
    if device == "cuda" and torch.cuda.is_available():
        index = int(os.environ.get("LOCAL_RANK", "0"))
        if index >= torch.cuda.device_count():
            raise ValueError("there are more processes than GPUs; start fewer, or use --device cpu")
        torch.cuda.set_device(index)
        dist.init_process_group("nccl")
    elif device in ("cpu", "cuda"):
        dist.init_process_group("gloo")
    else:
        raise ValueError("under torchrun, --device is cpu, or cuda for a GPU to each process")
    try:
        with warnings.catch_warnings(action="ignore" if dist.get_rank() else None):
            return decompose_file(path, out, device=device, group=dist.group.WORLD, **options)
    finally:
        dist.destroy_process_group()


def _is_real_matrix(path: Path) -> bool:
    if path.suffix.lower() != ".npy" or not path.is_file():
        return False
    array = map_array(path)
    return array.ndim == 2 and array.dtype.kind in "biuf"


def _is_one_of_many() -> bool:
    return "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", "1")) > 1


def _memory_limit() -> float:
    """The least of the machine's memory, a container's limit, and what `ulimit -d` leaves."""
    limits = [machine_memory()]
    with suppress(OSError):
        cap = re.search(r"Max data size\s+(\d+)", Path("/proc/self/limits").read_text())
        used = re.search(r"VmData:\s+(\d+)", Path("/proc/self/status").read_text())
        if cap and used:
            limits.append(int(cap[1]) - 1024 * int(used[1]))
    return min(limits)
