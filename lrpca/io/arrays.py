"""Matrices on disk. Each format reads an array, and writes results back in the same form."""

import errno
from collections.abc import Callable
from pathlib import Path
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np


class ArrayFormat(NamedTuple):
    read: Callable[[Path], Any]
    write: Callable[[Path, Any], None]


def _read_npy(path: Path) -> np.ndarray:
    try:
        return np.lib.format.open_memmap(path, mode="r")  # Never unpickles.
    except (ValueError, EOFError, SyntaxError, TokenError) as error:
        raise ValueError(
            f"{path} is not a whole .npy file of numbers ({error}); save it again with numpy.save"
        ) from None


def _write_npy(path: Path, array: np.ndarray) -> None:
    try:
        np.save(path, array, allow_pickle=False)
    except OSError as error:  # NumPy gives a short write no error number.
        raise OSError(error.errno or errno.ENOSPC, str(error), str(path)) from None


# By lower-case suffix. Whatever is not listed here is taken for a video.
FORMATS = {".npy": ArrayFormat(_read_npy, _write_npy)}
