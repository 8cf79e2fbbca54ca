"""A fitted background, and what it expects a frame to look like."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from lrpca.video import align
from lrpca.video.canvas import Canvas
from lrpca.video.engine import FitReport
from lrpca.video.mixing import Mixer, render

_UNSEEN = 1e12  # The noise of a pixel that the scene does not cover.
_POOR_FIT = 3.0  # With edges this far off, in units of the noise, the camera may have moved.


class Expectation(NamedTuple):
    """What a frame would look like with nothing in it, at the working size."""

    background: np.ndarray
    noise: np.ndarray
    shadow_odds: np.ndarray

    def blend(self, other: "Expectation", share: float) -> "Expectation":
        return Expectation(*(a + share * (b - a) for a, b in zip(self, other, strict=True)))


class View(NamedTuple):
    """How a frame sees the scene: under which light, and from where."""

    mix: np.ndarray
    pose: align.Pose


@dataclass(frozen=True)
class Scene:
    canvas: Canvas
    basis: np.ndarray
    """r × h × w × 3. Every background is a mix of these pictures."""
    full_basis: Callable[[], np.ndarray]
    """Gives the same at the frames' own size."""
    course: np.ndarray
    """T × r: the mixes of the key frames."""
    noise: np.ndarray
    shadow_odds: np.ndarray
    shaky: bool
    report: FitReport

    def view(self, image: np.ndarray) -> View:
        mix, misfit = self.mixer.mix(image)
        if self.shaky or misfit > _POOR_FIT:
            pose = self._tracker.pose(image)
            if pose is not None:
                return View(self.mixer.mix(align.to_scene(image, pose))[0], pose)
        return View(mix, None)

    def expect(self, view: View) -> Expectation:
        noise = self.noise
        if view.pose is not None:
            noise = np.stack([align.to_frame(part, view.pose, cv2.INTER_LINEAR) for part in noise])
            noise[:, align.out_of_view(self.canvas.size, view.pose, of_scene=False)] = _UNSEEN
        return Expectation(self._background(self.basis, view), noise, self.shadow_odds)

    def full_background(self, view: View) -> np.ndarray:
        """At the frames' size and with their channels, in steps."""
        background = self._background(self.full_basis(), view)
        return background if len(self.canvas.shape) == 3 else background[..., 0]

    def _background(self, basis: np.ndarray, view: View) -> np.ndarray:
        background = render(basis, view.mix, self.canvas.ceiling)
        if view.pose is None:
            return background
        pose = align.rescaled(view.pose, self.canvas.size, (basis.shape[2], basis.shape[1]))
        return np.maximum(align.to_frame(background, pose), 0)  # Cubic interpolation overshoots.

    @cached_property
    def mixer(self) -> Mixer:
        return Mixer(self.basis, self.course, self.noise)

    @cached_property
    def _tracker(self) -> align.Tracker:
        return align.Tracker(self.basis[0])
