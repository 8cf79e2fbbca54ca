"""Large key frames wait in a temporary file. A fit needs them only at its start and at its end."""

import os
import tempfile
import threading
import weakref
from typing import IO

import numpy as np

_LEAST_BYTES = 600_000


class Shelf:
    """Its file has no name, and goes when the last frame on it is let go."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def put(self, frame: np.ndarray) -> "Kept":
        """`[:]` gives it back. It stays in memory if it is small, or the disk has no room."""
        if frame.nbytes < _LEAST_BYTES:
            return frame
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            with self._lock:
                place = self._file.seek(0, 2)
                written = self._file.write(np.ascontiguousarray(frame).data)
        except OSError:
            return frame
        return _Shelved(self, place, frame) if written == frame.nbytes else frame

    def _read(self, place: int, size: int) -> bytes:
        assert self._file is not None
        if hasattr(os, "pread"):  # A forked child shares the file's position, but not the lock.
            return os.pread(self._file.fileno(), size, place)
        with self._lock:
            self._file.seek(place)
            return self._file.read(size)


class _Shelved:
    def __init__(self, shelf: Shelf, place: int, frame: np.ndarray) -> None:
        self._shelf, self._place, self._row_bytes = shelf, place, frame[0].nbytes
        self._shape, self._dtype = frame.shape, frame.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        """A band of rows."""
        first, last, _ = rows.indices(self._shape[0])
        content = self._shelf._read(
            self._place + first * self._row_bytes, (last - first) * self._row_bytes
        )
        return np.frombuffer(content, self._dtype).reshape(-1, *self._shape[1:])


Kept = np.ndarray | _Shelved
