"""The pictures that backgrounds are mixed from.

Given the low-rank fit's factor over time, each pixel has a small least-squares problem of its own.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from lrpca.kernels.jit import compiled
from lrpca.video import align
from lrpca.video.canvas import Canvas

_PIXELS_AT_ONCE = 8192
_TILE = 256
_RIDGE = 1.0  # A pixel that was hidden under some light then follows the overall brightness.
_LEAST_WEIGHT = 1e-5  # So that a pixel that is always covered still has an answer.


def fit_basis(
    images: np.ndarray, weights: np.ndarray, course: np.ndarray, tolerance: np.ndarray | None = None
) -> np.ndarray:
    """The r pictures that, mixed by `course` (T × r), best give `images` (T × h × w × c).

    With a `tolerance` (h × w, squared), larger residuals are discounted in `weights` (T × h × w,
    from 0 to 255), and the fit is repeated.
    """
    frames, rank = course.shape
    basis = np.empty((rank, *images.shape[1:]), np.float32)
    flat_images = images.reshape(frames, -1, images.shape[-1])
    flat_basis = basis.reshape(rank, -1, images.shape[-1])
    _solve(flat_images, weights.reshape(frames, -1), course, flat_basis)
    if tolerance is not None:
        for image, weight, mix in zip(flat_images, weights, course, strict=True):
            misfit = np.square(np.tensordot(mix, flat_basis, 1) - image) @ np.ones(3, np.float32)
            weight[:] = np.ceil(weight / np.square(1 + misfit.reshape(weight.shape) / tolerance))
        _solve(flat_images, weights.reshape(frames, -1), course, flat_basis)
    return basis


class FullSizeBasis:
    """The basis at the frames' own size. Masks do not need it, so it is fitted when first called."""

    def __init__(
        self,
        frames: Sequence[np.ndarray],
        poses: Sequence[align.Pose],
        weights: np.ndarray,
        course: np.ndarray,
        canvas: Canvas,
    ) -> None:
        self._course, self._canvas = course, canvas
        self._state: np.ndarray | list[tuple[np.ndarray, align.Pose, np.ndarray]]
        self._state = list(zip(frames, poses, weights, strict=True))

    def __call__(self) -> np.ndarray:
        if isinstance(state := self._state, list):
            state = self._state = self._fit(state)  # This lets go of the key frames.
        return state

    def _fit(self, keys: list[tuple[np.ndarray, align.Pose, np.ndarray]]) -> np.ndarray:
        canvas = self._canvas
        width, height = size = canvas.frame_size
        frames = [align.to_scene(f, align.rescaled(pose, canvas.size, size)) for f, pose, _ in keys]
        weights = [cv2.resize(weight, size, interpolation=cv2.INTER_NEAREST) for *_, weight in keys]
        shape = (self._course.shape[1], height, width, frames[0].size // (height * width))
        basis, step = np.empty(shape, np.float32), max(1, _PIXELS_AT_ONCE // width)
        for rows in (slice(top, top + step) for top in range(0, height, step)):
            strip = canvas.in_steps(np.stack([np.atleast_3d(frame[rows]) for frame in frames]))
            basis[:, rows] = fit_basis(strip, np.stack([w[rows] for w in weights]), self._course)
        return basis


@compiled(fastmath=True, error_model="numpy")
def _solve(images: np.ndarray, weights: np.ndarray, course: np.ndarray, out: np.ndarray) -> None:
    """Normal equations and Gauss-Jordan elimination, for a tile of pixels side by side."""
    frames, pixels, channels = images.shape
    rank = course.shape[1]
    system = np.empty((rank, rank + channels, _TILE), np.float64)
    weighted = np.empty((channels + 1, _TILE), np.float64)
    for start in range(0, pixels, _TILE):
        count = min(_TILE, pixels - start)
        system[:] = 0
        for t in range(frames):
            for i in range(count):
                weighted[channels, i] = weights[t, start + i] / 255 + _LEAST_WEIGHT
                for c in range(channels):
                    weighted[c, i] = weighted[channels, i] * images[t, start + i, c]
            for j in range(rank):
                for k in range(j, rank + channels):
                    amount = np.float64(course[t, j]) * (course[t, k] if k < rank else 1.0)
                    _add(system[j, k], amount, weighted[channels if k < rank else k - rank], count)
        for j in range(1, rank):
            system[j, j] += _RIDGE
        _eliminate(system, count)
        for j in range(rank):
            for i in range(count):
                for c in range(channels):
                    out[j, start + i, c] = system[j, rank + c, i]


@compiled(fastmath=True, inline="always")
def _add(total: np.ndarray, amount: float, term: np.ndarray, count: int) -> None:
    for i in range(count):
        total[i] += amount * term[i]


@compiled(fastmath=True, error_model="numpy")
def _eliminate(system: np.ndarray, count: int) -> None:
    """Solves in place. Only the upper triangle is read, and the solution ends on the right."""
    rank, width, _ = system.shape
    factor = np.empty(count)
    for j in range(rank):
        for k in range(j + 1, rank):
            for i in range(count):
                factor[i] = system[j, k, i] / system[j, j, i]
            for column in range(k, width):
                for i in range(count):
                    system[k, column, i] -= factor[i] * system[j, column, i]
    for j in range(rank - 1, -1, -1):
        for column in range(rank, width):
            for k in range(j + 1, rank):
                for i in range(count):
                    system[j, column, i] -= system[j, k, i] * system[k, column, i]
            for i in range(count):
                system[j, column, i] /= system[j, j, i]
