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
        background = render(self.basis, view.mix, self.canvas.ceiling)
        noise = self.noise
        if view.pose is not None:
            background = np.maximum(align.to_frame(background, view.pose), 0)
            noise = np.stack([align.to_frame(part, view.pose, cv2.INTER_LINEAR) for part in noise])
            noise[:, align.out_of_view(self.canvas.size, view.pose, of_scene=False)] = _UNSEEN
        return Expectation(background, noise, self.shadow_odds)

    def full_background(self, view: View) -> np.ndarray:
        """At the frames' size and with their channels, in steps."""
        pose = align.rescaled(view.pose, self.canvas.size, self.canvas.frame_size)
        background = align.to_frame(render(self.full_basis(), view.mix, self.canvas.ceiling), pose)
        return background if len(self.canvas.shape) == 3 else background[..., 0]

    @cached_property
    def mixer(self) -> Mixer:
        return Mixer(self.basis, self.course, self.noise)

    @cached_property
    def _tracker(self) -> align.Tracker:
        return align.Tracker(self.basis[0])
