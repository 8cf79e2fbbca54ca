"""The pictures that backgrounds are mixed from.

Given the low-rank fit's factor over time, each pixel has a small least-squares problem of its own.
"""

import math
from collections.abc import Sequence

import numpy as np

from lrpca.kernels.cpu.jit import compiled
from lrpca.video.background.mixing import plain_mix, render
from lrpca.video.camera import align
from lrpca.video.linear import solve_in_place
from lrpca.video.objects.change import residual_energy
from lrpca.video.workspace.canvas import Canvas
from lrpca.video.workspace.parallel import in_parallel
from lrpca.video.workspace.shelf import Kept, Shelf

_PIXELS_AT_ONCE = 8192
_TILE = 128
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
    problem = (images.reshape(frames, -1), weights.reshape(frames, -1), course)
    _solve(*problem, basis.reshape(rank, -1))
    if tolerance is not None:
        for image, weight, amounts in zip(images, weights, course, strict=True):
            energy = residual_energy(image, render(basis, plain_mix(amounts), np.inf))
            weight[:] = np.ceil(weight / np.square(1 + (energy[0] + energy[1]) / tolerance))
        _solve(*problem, basis.reshape(rank, -1))
    return basis


class FullSizeBasis:
    """The basis at the frames' own size. Masks do not need it, so it waits until called."""

    def __init__(
        self,
        frames: Sequence[Kept],
        poses: Sequence[align.Pose],
        weights: np.ndarray,
        course: np.ndarray,
        canvas: Canvas,
    ) -> None:
        self._course, self._canvas = course, canvas
        self._state: np.ndarray | list[tuple[Kept, align.Pose, np.ndarray]]
        self._state = list(zip(frames, poses, weights, strict=True))

    def __call__(self) -> np.ndarray:
        if isinstance(state := self._state, list):
            state = self._state = self._fit(state)  # This lets go of the key frames.
        return state

    def _fit(self, keys: list[tuple[Kept, align.Pose, np.ndarray]]) -> np.ndarray:
        canvas = self._canvas
        small = align.size_of(keys[0][2])
        width, height = (
            round(side * full / working)
            for side, full, working in zip(small, canvas.frame_size, canvas.size, strict=True)
        )
        shelf, frames = Shelf(), []
        for frame, pose, _ in keys:
            if pose is not None:
                pose = align.rescaled(pose, canvas.size, canvas.frame_size)
                frame = shelf.put(align.to_scene(frame[:], pose, (width, height)))
            frames.append(frame)
        down, across = (
            ((np.arange(full) + 0.5) * working / full).astype(int)
            for full, working in zip((height, width), small[::-1], strict=True)
        )
        shape = (self._course.shape[1], height, width, math.prod(canvas.shape[2:]))
        basis, step = np.empty(shape, np.float32), max(1, _PIXELS_AT_ONCE // width)

        def fit_strip(rows: slice) -> np.ndarray:
            strip = canvas.in_steps(np.stack([np.atleast_3d(frame[rows]) for frame in frames]))
            weights = np.stack([weight[down[rows]] for *_, weight in keys]).take(across, axis=2)
            return fit_basis(strip, weights, self._course)

        strips = [slice(top, top + step) for top in range(0, height, step)]
        for rows, part in zip(strips, in_parallel(fit_strip, zip(strips)), strict=True):
            basis[:, rows] = part
        return basis


@compiled(fastmath=True, error_model="numpy")
def _solve(images: np.ndarray, weights: np.ndarray, course: np.ndarray, out: np.ndarray) -> None:
    """The normal equations, for a tile of pixels at a time. A row of `images` is one frame."""
    frames, pixels = weights.shape
    rank, channels = course.shape[1], images.shape[1] // pixels
    for start in range(0, pixels, _TILE):
        count = min(_TILE, pixels - start)
        systems = np.zeros((rank, rank + channels, count), np.float64)
        terms = np.empty((channels + 1, count), np.float64)
        for t in range(frames):
            weight, image = weights[t, start:], images[t, start * channels :]
            for i in range(count):
                terms[channels, i] = weight[i] / 255 + _LEAST_WEIGHT
            for c in range(channels):
                for i in range(count):
                    terms[c, i] = terms[channels, i] * image[np.uintp(i * channels + c)]
            for j in range(rank):
                for k in range(j, rank + channels):
                    amount = np.float64(course[t, j]) * (course[t, k] if k < rank else 1.0)
                    term = channels if k < rank else k - rank
                    for i in range(count):
                        systems[j, k, i] += amount * terms[term, i]
        for j in range(1, rank):
            for i in range(count):
                systems[j, j, i] += _RIDGE
        solve_in_place(systems)
        for j in range(rank):
            for i in range(count):
                for c in range(channels):
                    out[j, (start + i) * channels + c] = systems[j, rank + c, i]
