"""Clips of any length, as overlapping windows with one scene each.

A shot is cut into blocks, and a window is two blocks in a row. Each frame uses the window whose
centre is nearest, and midway between two centres the scenes cross-fade. Only key frames and two
scenes are held at a time.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, chain, islice, pairwise

import numpy as np

from lrpca.io.footage.frames import Clip
from lrpca.io.footage.source import Frame
from lrpca.video.background.scene import CameraPath, Scene
from lrpca.video.camera import align
from lrpca.video.camera.shots import Shot
from lrpca.video.camera.tracking import travel
from lrpca.video.fit import Key
from lrpca.video.workspace.canvas import Canvas
from lrpca.video.workspace.heap import return_freed_memory
from lrpca.video.workspace.shelf import Shelf

BLOCK_FRAMES = 512
_KEYS_A_BLOCK = 32
_FEWEST_KEYS_A_BLOCK = 12
_KEY_PIXELS_A_BLOCK = 50_000_000  # Large frames get fewer keys.
# With a moving camera, a block ends when the view has moved by this share of its longer side.
_TRAVEL_A_BLOCK = 0.35
_MOVING_BLOCK_FRAMES = (6, 96)  # The fewest, and the most, over which tracking drifts little.
_FADE = 0.3  # Of a block.
_GOLDEN = (5**0.5 - 1) / 2

FitScene = Callable[[Sequence[Key], Canvas, CameraPath | None], Scene]


class Windows:
    def __init__(
        self, clip: Clip, shots: Sequence[Shot], block_frames: float = BLOCK_FRAMES
    ) -> None:
        self._clip, self._shots = clip, shots
        self._starts = [shot.numbers.start for shot in shots]
        self._bounds = [_bounds(shot, block_frames) for shot in shots]
        self._firsts = [0, *accumulate(len(bounds) - 2 for bounds in self._bounds)]

    def position(self, number: int) -> tuple[int, float]:
        """The window for a frame, and the share that the next window has in it."""
        shot = self._shot_of(number)
        centres = self._bounds[shot][1:-1]
        window, along = divmod(float(np.interp(number, centres, np.arange(len(centres)))), 1)
        return self._firsts[shot] + int(window), min(max(0.5 + (along - 0.5) / _FADE, 0.0), 1.0)

    def with_neighbours(self, frames: Iterable[Frame]) -> Iterator[tuple[Frame, list[np.ndarray]]]:
        """Each frame with those just before and after it in its shot, if the camera moves."""
        before = None
        for frame, after in pairwise(chain(frames, [None])):
            assert frame is not None
            shot = self._shots[self._shot_of(frame.number)]
            beside = [x for x in (before, after) if shot.moves and x and x.number in shot.numbers]
            yield frame, [x.pixels for x in beside if abs(x.number - frame.number) == 1]
            before = frame

    def read_ahead(self) -> Iterator[list[Key]]:
        """The key frames of each block, with those of the first window read already."""
        blocks = self._key_frames()
        return _starting_with([*islice(blocks, 2)], blocks)

    def scenes(self, fit: FitScene, blocks: Iterator[list[Key]] | None = None) -> Iterator[Scene]:
        """One for each window, in order. `blocks` may come from `read_ahead`."""
        blocks, scene = blocks or self._key_frames(), None
        for shot, bounds in zip(self._shots, self._bounds, strict=True):
            canvas, keys = None, next(blocks)
            for start, middle, stop in zip(bounds, bounds[1:], bounds[2:], strict=False):
                earlier = len(keys)
                keys += next(blocks)
                if len(keys) >= 2:
                    canvas = canvas or Canvas.of([key.frame for key in keys])
                    path = _path(shot, start, middle, stop, canvas) if shot.moves else None
                    return_freed_memory()
                    scene = fit(keys.copy(), canvas, path)
                    return_freed_memory()
                elif scene is None:
                    raise ValueError(
                        f"{self._clip.source.label} gives {'one' if keys else 'no'} readable "
                        "frame, and a background needs at least two; give a longer clip"
                    )
                del keys[:earlier]
                yield scene

    def _shot_of(self, number: int) -> int:
        return bisect_right(self._starts, number) - 1

    def _key_frames(self) -> Iterator[list[Key]]:
        """Those of each block. A damaged file may leave a block without any."""
        keys = set(self._key_numbers())
        moving = [number for number in keys if self._shots[self._shot_of(number)].moves]
        read = self._clip.read(keys | {number + step for number in moving for step in (-1, 1)})
        frames = (found for found in self.with_neighbours(read) if found[0].number in keys)
        frame, beside = next(frames, (None, []))
        for end in (end for bounds in self._bounds for end in bounds[1:]):
            block, shelf = [], Shelf()
            while frame is not None and frame.number < end:
                block.append(Key(frame.number, shelf.put(frame.pixels), [*map(shelf.put, beside)]))
                frame, beside = next(frames, (None, []))
            yield block

    def _key_numbers(self) -> Iterator[int]:
        first = next(iter(self._clip), None)
        affordable = (
            0 if first is None else _KEY_PIXELS_A_BLOCK // math.prod(first.pixels.shape[:2])
        )
        most = min(max(affordable, _FEWEST_KEYS_A_BLOCK), _KEYS_A_BLOCK)
        for shot, bounds in zip(self._shots, self._bounds, strict=True):
            for start, end in pairwise(bounds):
                count = min(_FEWEST_KEYS_A_BLOCK if shot.moves else most, end - start)
                edges = np.linspace(start, end, count + 1).round()
                # Uneven steps, or a flickering light could be caught in the same phase every time.
                offsets = np.diff(edges) * (np.arange(count) * _GOLDEN % 1)
                yield from (edges[:-1] + offsets).astype(int).tolist()
            if shot.moves:
                yield shot.numbers[-1]  # It sees what no other frame does.


def _starting_with(first: list[list[Key]], rest: Iterator[list[Key]]) -> Iterator[list[Key]]:
    """Unlike `chain`, it lets go of each of the `first` once that is handed out."""
    while first:
        yield first.pop(0)
    yield from rest


def _bounds(shot: Shot, block_frames: float) -> list[int]:
    """Where the blocks of a shot start, and where the last one stops. There are two or more."""
    numbers = shot.numbers
    blocks, starts = max(2, math.ceil(len(numbers) / block_frames)), [numbers.start]
    if shot.moves and shot.steps is not None:
        motion, (fewest, most) = np.eye(3), _MOVING_BLOCK_FRAMES
        for number, step in zip(numbers[:-fewest], shot.steps, strict=False):
            motion, length = step @ motion, number - starts[-1]
            if length >= most or (length >= fewest and travel(motion, shot.size) > _TRAVEL_A_BLOCK):
                motion = np.eye(3)
                starts.append(number)
        if len(starts) > 1:
            return [*starts, numbers.stop]
    return np.linspace(numbers.start, numbers.stop, blocks + 1).round().astype(int).tolist()


def _path(shot: Shot, start: int, middle: int, stop: int, canvas: Canvas) -> CameraPath:
    assert shot.steps is not None
    steps = shot.steps[start - shot.numbers.start + 1 : stop - shot.numbers.start]
    poses = np.array([*accumulate(steps, lambda pose, step: step @ pose, initial=np.eye(3))])
    poses = align.rescaled(poses @ np.linalg.pinv(poses[middle - start]), shot.size, canvas.size)
    return CameraPath(start, *align.in_one_scene(poses, canvas.size))
