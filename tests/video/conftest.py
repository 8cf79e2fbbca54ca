import cv2
import numpy as np
import pytest

from benchmarks.video_scenes import OBJECT, Labelled


def textured(rng, height, width, level):
    texture = cv2.GaussianBlur(rng.normal(size=(height, width)), (0, 0), 1.2)
    return np.array(level) * (1 + 0.15 * texture[..., None] / texture.std())


@pytest.fixture(scope="session")
def ground():
    return textured(np.random.default_rng(0), 72, 96, (130, 140, 110))


@pytest.fixture(scope="session")
def crossing(ground):
    """Makes a labelled clip in which a red figure stands at each of `places` in turn."""

    def make(places=range(0, 80, 4), size=(26, 14), grounds=None):
        rng = np.random.default_rng(1)
        frames = np.array([ground] * len(places) if grounds is None else grounds)
        labels, figure = np.zeros(frames.shape[:3], np.uint8), textured(rng, *size, (190, 50, 60))
        for frame, label, left in zip(frames, labels, places, strict=True):
            box = np.s_[20 : 20 + size[0], left : left + size[1]]
            frame[box], label[box] = figure, OBJECT
        frames += rng.normal(0, 2, frames.shape)
        return Labelled(np.rint(frames).clip(0, 255).astype(np.uint8), labels)

    return make
