"""From frames as they come to the working images that masks are found on, and back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from lrpca.video.workspace.shelf import Kept

# Larger frames are halved, which also averages their noise; past Full HD they shrink further.
_MOST_AT_FULL_SIZE = 200_000
_MOST_AT_ALL = 960 * 600
_MOST_LEVELS = 16384


@dataclass(frozen=True)
class Canvas:
    """A working image is h × w × 3, and counts in the frames' own steps of brightness."""

    shape: tuple[int, ...]
    dtype: str
    black: float
    step: float
    white: float
    """The brightest value to expect, in steps above black."""

    @classmethod
    def of(cls, frames: Sequence[Kept]) -> "Canvas":
        first = frames[0][:]
        if first.dtype == np.uint8:
            return cls(first.shape, "uint8", 0.0, 1.0, 255.0)
        stride = first.size // 20_000 | 1
        values = np.unique([frame[:].ravel()[::stride].astype(np.float64) for frame in frames])
        low, high = values[0], values[-1]
        # A thermal or X-ray image may use a narrow band far from zero.
        black = 0.0 if 0 <= low <= high / 2 else low - (high - low) / 4
        span = (high - black) or 1.0
        step = np.clip(np.diff(values).min(initial=span), span / _MOST_LEVELS, span / 255)
        return cls(first.shape, first.dtype.name, float(black), float(step), float(span / step))

    @property
    def frame_size(self) -> tuple[int, int]:
        return self.shape[1], self.shape[0]

    @property
    def size(self) -> tuple[int, int]:
        """The width and height of a working image."""
        width, height = self.frame_size
        if width * height <= _MOST_AT_FULL_SIZE:
            return width, height
        factor = max(2, math.ceil(math.sqrt(width * height / _MOST_AT_ALL)))
        return math.ceil(width / factor), math.ceil(height / factor)

    @property
    def is_reduced(self) -> bool:
        return self.size != self.frame_size

    @property
    def ceiling(self) -> float:
        """Where the frames saturate, in steps."""
        return 255.0 if self.dtype == "uint8" else float(np.finfo(np.float32).max)

    def working(self, frame: np.ndarray) -> np.ndarray:
        """uint8 for 8-bit frames, and float32 for deeper ones."""
        if self.is_reduced:
            frame = cv2.resize(frame, self.size, interpolation=cv2.INTER_AREA)
        if frame.ndim == 2:
            frame = cv2.cvtColor(frame, cv2.COLOR_GRAY2RGB)
        return self.in_steps(frame)

    def in_steps(self, frame: np.ndarray) -> np.ndarray:
        if self.dtype == "uint8":
            return frame
        return (frame.astype(np.float32) - self.black) / self.step

    def stored(self, steps: np.ndarray) -> np.ndarray:
        """A full-size float image, in the frames' own type."""
        if self.dtype == "uint8":
            return cv2.convertScaleAbs(steps).reshape(self.shape)
        values = (steps * self.step + self.black).reshape(self.shape)
        if self.dtype == "uint16":
            values = np.rint(values).clip(0, 65535)
        return values.astype(self.dtype)

    def full_mask(self, odds: np.ndarray) -> np.ndarray:
        """Where log `odds` at the working size are positive, at the frames' own size."""
        if not self.is_reduced:
            return odds > 0
        # Bytes are quicker to enlarge, and 16 to a unit keep the place of an outline.
        levels = cv2.convertScaleAbs(np.maximum(odds, -8), alpha=16, beta=127.5)
        mask = cv2.resize(levels, self.frame_size)
        return cv2.threshold(mask, 127, 1, cv2.THRESH_BINARY, mask)[1].view(bool)
