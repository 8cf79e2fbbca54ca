"""A first look through a clip: where it is cut, and whether the camera moves between the cuts."""

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np

from lrpca.io.footage.frames import Clip
from lrpca.io.footage.source import Frame
from lrpca.video.camera.align import size_of
from lrpca.video.camera.tracking import follow, likeness, texture, travel
from lrpca.video.workspace.parallel import in_parallel

_THUMBNAIL_PIXELS = 30_000
_PROBE_EVERY = 8  # Frames.
# Correlations of textures.
_SAME_VIEW = 0.6
_RELATED = 0.35
_CLEARLY_MORE = 0.15
_LEAST_TRAVEL = 0.1  # Of the picture's longer side. Less than this is taken out as shake.
_FEWEST_PROBES = 16
_BLANK = 2.0  # The deviation of a texture that shows nothing.


class Shot(NamedTuple):
    """The frames between two cuts."""

    numbers: range
    moves: bool
    steps: np.ndarray | None = None
    """n × 3 × 3: the motion from the frame before to each frame, on a picture of `size`."""
    size: tuple[int, int] = (1, 1)

    def described(self) -> dict[str, object]:
        camera = "moving" if self.moves else "fixed"
        return {"start": self.numbers.start, "end": self.numbers.stop, "camera": camera}


def find_shots(clip: Clip, track: bool = False) -> list[Shot]:
    """Shots that cover the clip. Unless told to `track`, it stops early if nothing ever moves."""
    numbers = clip.numbers
    if not track:
        probes = {*numbers[:: min(_PROBE_EVERY, 1 + len(numbers) // _FEWEST_PROBES)], *numbers[-1:]}
        pictures = (picture for _, picture in _thumbnails(clip.read(probes)))
        first = next(pictures, None)
        if first is None or all(likeness(first, other) > _SAME_VIEW for other in pictures):
            return [Shot(numbers, False)]

    def linked(before: tuple[int, np.ndarray], after: tuple[int, np.ndarray]) -> _Link:
        step = follow(before[1], after[1])
        alike = max(likeness(before[1], after[1], step), likeness(before[1], after[1]))
        return _Link(after[0], before[1], after[1], step, alike)

    shots, trail = [], _Trail(numbers.start)
    for link, is_cut in _with_cuts(in_parallel(linked, pairwise(_thumbnails(clip)))):
        if is_cut:
            shots.append(trail.shot(link.number))
            trail = _Trail(link.number)
        else:
            trail.add(link)
    return [*shots, trail.shot(numbers.stop)]


class _Link(NamedTuple):
    """From one frame to the next, whose `number` this is."""

    number: int
    before: np.ndarray
    after: np.ndarray
    step: np.ndarray
    likeness: float


def _thumbnails(frames: Iterable[Frame]) -> Iterator[tuple[int, np.ndarray]]:
    """The textures of the frames that are not blank."""
    for frame in frames:
        height, width = frame.pixels.shape[:2]
        factor = math.ceil(math.sqrt(height * width / _THUMBNAIL_PIXELS))
        size = (math.ceil(width / factor), math.ceil(height / factor))
        picture = texture(cv2.resize(frame.pixels, size, interpolation=cv2.INTER_AREA))
        if cv2.meanStdDev(picture)[1] > _BLANK:
            yield frame.number, picture


def _with_cuts(links: Iterator[_Link]) -> Iterator[tuple[_Link, bool]]:
    """A cut breaks one link and leaves the two beside it whole. A flash or a blur breaks more."""
    earlier, link = 0.0, next(links, None)
    while link is not None:
        later = next(links, None)
        beside = min(earlier, 0.0 if later is None else later.likeness)
        yield link, link.likeness < _RELATED and beside > _SAME_VIEW
        earlier, link = link.likeness, later


class _Trail:
    """A shot so far. Water, smoke and large objects are tracked too, so the steps are tested.

    Whenever they add up to a real move, that move should make the frames at its ends more alike.
    """

    def __init__(self, start: int) -> None:
        self._start, self._motion = start, np.eye(3)
        self._anchor: np.ndarray | None = None
        self._steps: dict[int, np.ndarray] = {}
        self._gains: list[float] = []
        self._last: np.ndarray | None = None

    def add(self, link: _Link) -> None:
        anchor = self._anchor = link.before if self._anchor is None else self._anchor
        self._steps[link.number], self._motion = link.step, link.step @ self._motion
        self._last = link.after
        if travel(self._motion, size_of(anchor)) > _LEAST_TRAVEL:
            self._test(anchor, link.after)

    def _test(self, anchor: np.ndarray, picture: np.ndarray) -> None:
        self._gains.append(likeness(anchor, picture, self._motion) - likeness(anchor, picture))
        self._anchor, self._motion = picture, np.eye(3)

    def shot(self, stop: int) -> Shot:
        numbers = range(self._start, stop)
        if self._anchor is None or self._last is None:
            return Shot(numbers, False)
        if travel(self._motion, size_of(self._anchor)) > _LEAST_TRAVEL / 2:
            self._test(self._anchor, self._last)
        steps = np.array([self._steps.get(number, np.eye(3)) for number in numbers])
        moves = bool(self._gains) and bool(np.median(self._gains) > _CLEARLY_MORE)
        return Shot(numbers, moves, steps, size_of(self._anchor))
