"""A fitted background, and what it expects a frame to look like."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from lrpca.video.background.engine import FitReport
from lrpca.video.background.mixing import Mixer, render
from lrpca.video.camera import align
from lrpca.video.workspace.canvas import Canvas

_POOR_FIT = 3.0  # With edges this far off, in units of the noise, the camera may have moved.


class CameraPath(NamedTuple):
    """Where a moving camera pointed, as tracked from frame to frame."""

    start: int
    poses: np.ndarray
    """n × 3 × 3, for the frames from `start` on."""
    extent: align.Size
    """The width and height of the scene that they saw."""

    def pose(self, number: int) -> np.ndarray:
        return self.poses[min(max(number - self.start, 0), len(self.poses) - 1)]


class Expectation(NamedTuple):
    """What a frame would look like with nothing in it, at the working size."""

    background: np.ndarray
    noise: np.ndarray

    def blend(self, other: "Expectation", share: float) -> "Expectation":
        return Expectation(*(a + share * (b - a) for a, b in zip(self, other, strict=True)))


class Viewpoint(NamedTuple):
    """How a frame sees the scene: under which light, and from where."""

    mix: np.ndarray
    pose: align.Pose


@dataclass(frozen=True)
class Scene:
    canvas: Canvas
    basis: np.ndarray
    """r × h × w × 3. Every background is a mix of these pictures."""
    full_basis: Callable[[], np.ndarray]
    """Gives the same at the frames' own resolution."""
    course: np.ndarray
    """T × r: the mixes of the key frames."""
    noise: np.ndarray
    shaky: bool
    report: FitReport
    path: CameraPath | None = None
    """None for a fixed camera."""
    explained: tuple[tuple[int, bool], ...] = ()
    """The number of each key frame, and whether the scene accounts for most of it."""

    def view(self, image: np.ndarray, number: int) -> Viewpoint:
        if self.path is not None:
            return self._view_from(
                align.corrected(self.path.pose(number), self.basis[0], image), image
            )
        mix, misfit = self.mixer.mix(image)
        pose = self._shakes.pose(image) if self.shaky or misfit > _POOR_FIT else None
        return Viewpoint(mix, None) if pose is None else self._view_from(pose, image)

    def expect(self, view: Viewpoint, image: np.ndarray) -> Expectation:
        """What lies outside the scene is expected to be as `image` shows it."""
        background = render(self.basis, view.mix, self.canvas.ceiling)
        if view.pose is None:
            return Expectation(background, self.noise)
        size = self.canvas.size
        background = _seen_from(view.pose, background, size)
        outside = align.unseen_in_frame(view.pose, size, self._extent)
        background[outside] = image[outside]
        noise = [align.to_frame(part, view.pose, size, cv2.INTER_LINEAR) for part in self.noise]
        return Expectation(background, np.stack(noise))

    def full_background(self, view: Viewpoint) -> np.ndarray:
        """At the frames' size and with their channels, in steps."""
        canvas = self.canvas
        background = render(self.full_basis(), view.mix, canvas.ceiling)
        if view.pose is not None:
            pose = align.rescaled(view.pose, canvas.size, canvas.frame_size)
            background = _seen_from(pose, background, canvas.frame_size)
        return background if len(canvas.shape) == 3 else background[..., 0]

    def _view_from(self, pose: np.ndarray, image: np.ndarray) -> Viewpoint:
        unseen = align.unseen_in_scene(pose, self.canvas.size, self._extent)
        return Viewpoint(self.mixer.mix(align.to_scene(image, pose, self._extent), unseen)[0], pose)

    @property
    def _extent(self) -> align.Size:
        return align.size_of(self.basis[0])

    @cached_property
    def mixer(self) -> Mixer:
        return Mixer(self.basis, self.course, self.noise)

    @cached_property
    def _shakes(self) -> align.ShakeFinder:
        return align.ShakeFinder(self.basis[0])


def _seen_from(pose: np.ndarray, background: np.ndarray, size: align.Size) -> np.ndarray:
    return np.maximum(align.to_frame(background, pose, size), 0)  # Cubic interpolation overshoots.
