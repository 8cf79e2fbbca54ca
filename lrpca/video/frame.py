"""One frame, split into background and objects."""

from collections.abc import Sequence
from functools import cached_property

import cv2
import numpy as np

from lrpca.io.footage.source import Frame
from lrpca.video.background.scene import Scene
from lrpca.video.camera.flow import own_motion
from lrpca.video.objects.detector import Detector


class SeparatedFrame:
    """The images have the shape and type of the input's frames, and are built on first use.

    Attributes:
        number: The frame's place in its source, from 0.
        time: Seconds from the start of the source.
        image: The frame itself.
        mask: H × W, True on moving objects.
    """

    def __init__(
        self,
        frame: Frame,
        scenes: Sequence[Scene],
        share: float,
        neighbours: Sequence[np.ndarray],
        detector: Detector,
        sensitivity: float,
    ) -> None:
        """With two `scenes`, the second has `share` in the background."""
        self.number, self.time, self.image = frame
        self._canvas, self._share = scenes[0].canvas, share
        image = self._canvas.working(self.image)
        self._views = [(scene, scene.view(image, self.number)) for scene in scenes]
        expected, *later = (scene.expect(view, image) for scene, view in self._views)
        if later:
            expected = expected.blend(later[0], share)
        motion = own_motion(image, [self._canvas.working(other) for other in neighbours])
        odds = detector.odds(image, *expected, motion, self._canvas.white, sensitivity)
        self.mask = self._canvas.full_mask(odds)

    @cached_property
    def background(self) -> np.ndarray:
        """The scene with nothing in front of it, under this frame's light."""
        background, *later = (scene.full_background(view) for scene, view in self._views)
        if later:
            background = cv2.addWeighted(background, 1 - self._share, later[0], self._share, 0)
        return self._canvas.stored(background)

    @cached_property
    def foreground(self) -> np.ndarray:
        """The frame where the mask is set, and zero elsewhere."""
        return cv2.copyTo(self.image, self.mask.view(np.uint8), np.zeros_like(self.image))
