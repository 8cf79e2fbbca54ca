"""Products and convolutions at full precision, whatever the caller has allowed torch.

TF32 and autocast keep three digits or fewer, and a tolerance of 1e-5 would take the rest for
outliers. Autocast is set for each thread, but TF32 for the whole process.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

_AUTOCAST_DEVICES = ("cpu", "cuda", "xpu")
# From torch 2.9 each operation of each backend has a setting, beside the two older ones for all.
_OPERATIONS: list[Any] = [
    operation
    for backend in (torch.backends.cuda, torch.backends.cudnn, torch.backends.mkldnn)
    for name in ("matmul", "conv", "rnn")
    if hasattr(operation := getattr(backend, name, None), "fp32_precision")
]

_lock, _restore, _users = threading.Lock(), ExitStack(), 0


@contextmanager
def full_precision() -> Iterator[None]:
    """The caller's settings are back once the last thread has left."""
    global _users
    with _lock:
        if _users == 0:
            _restore.enter_context(_without_tf32())
        _users += 1
    try:
        with ExitStack() as stack:
            for device in filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES):
                stack.enter_context(torch.autocast(device, enabled=False))
            yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _restore.close()


@contextmanager
def _without_tf32() -> Iterator[None]:
    """torch will not tell an old setting while the new ones contradict it, so both are set."""
    own = [operation.fp32_precision for operation in _OPERATIONS]
    _set_all("ieee")
    products = torch.get_float32_matmul_precision()
    try:
        convolutions = torch.backends.cudnn.allow_tf32
    except RuntimeError:  # It contradicts "ieee".
        convolutions = True
    torch.set_float32_matmul_precision("highest")
    torch.backends.cudnn.allow_tf32 = False
    _set_all("ieee")  # That left cuDNN's operations to follow their parent, which may say TF32.
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(products)
        torch.backends.cudnn.allow_tf32 = convolutions
        _set_all("none")  # One that only followed its parent goes on doing so.
        for operation, precision in zip(_OPERATIONS, own, strict=True):
            if operation.fp32_precision != precision:
                operation.fp32_precision = precision


def _set_all(precision: str) -> None:
    for operation in _OPERATIONS:
        operation.fp32_precision = precision
