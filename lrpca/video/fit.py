"""Fit a scene to key frames. This is the unfolded network for video:

    X = a first guess                               guess.py
    repeat:
        P = mask layer(Y − X, σ)                    each pixel's chance of being an object
        X = the low-rank fit of Y, weighed less as P grows
        σ = the error of X over time, where P is small

The turns are taken on small copies of the frames. They settle how the background changes over
time, and which pixels to trust; the pictures at the working and the full size follow from those.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import cv2
import numpy as np

from lrpca.video.background.basis import FullSizeBasis, fit_basis
from lrpca.video.background.engine import Engine, FitReport
from lrpca.video.background.mixing import Mixer, plain_mix, render, spread_pixels
from lrpca.video.background.scene import CameraPath, Scene
from lrpca.video.camera import align
from lrpca.video.camera.flow import own_motion
from lrpca.video.camera.misfit import is_explained
from lrpca.video.guess.first import guess_backgrounds, seen_median
from lrpca.video.objects.change import residual_energy
from lrpca.video.objects.noise import NoiseMeter, first_noise
from lrpca.video.workspace.canvas import Canvas
from lrpca.video.workspace.heap import return_freed_memory
from lrpca.video.workspace.parallel import in_parallel
from lrpca.video.workspace.shelf import Kept

_MOST_UNHALVED = 40_000
_FITTED_PIXELS = 1500
_TRIAL_FRAMES = 12  # For a first measure of the noise.
_BLANK = 0.1  # Of the usual contrast.
_MOST_TURNS = 3
# Log odds of an object. One that is left in the fit is soon explained away, so the fit leaves out
# what is at all doubtful. Waves that are left out of the noise look ever more like objects, so
# the noise leaves out only what is clear.
_DOUBTFUL, _CLEAR_OBJECT = -2.8, 1.5
_SETTLED = 0.02  # The share of the entries that may change sides without calling for another turn.
_OUTLIER_SIGMAS, _OUTLIER_STEPS = 4, 10
_FRINGE = np.ones((5, 5), np.uint8)  # What an object's blur and reflections may reach.
_CLEAR_WEIGHT = 160  # Of 255.


class Key(NamedTuple):
    number: int
    frame: Kept
    neighbours: Sequence[Kept]
    """The frames beside it, if the camera moves."""


class _Trust(NamedTuple):
    weights: np.ndarray
    """T × h × w: each pixel's say in the fit, from 0 to 255."""
    empty: np.ndarray
    """T × h × w: True where no object is clearly there."""
    noise: np.ndarray
    """That of the empty pixels."""


def fit_scene(
    keys: Sequence[Key], canvas: Canvas, path: CameraPath | None, engine: Engine, sensitivity: float
) -> Scene:
    keys = _without_blanks(keys)
    images = _stacked((canvas.working(key.frame[:]) for key in keys), len(keys))
    if path is None:
        poses, extent = align.find_shakes(images), canvas.size
    else:
        extent = path.extent
        poses = align.registered(images, [path.pose(key.number) for key in keys], extent)
    # A user who wants fewer alarms still wants a background without objects in it.
    steady = _Steady.of(keys, images, poses, extent, canvas, engine, max(sensitivity, 1.0))
    images = steady.images

    course, (weights, empty, _), report = _take_turns(steady.halved())
    return_freed_memory()
    weights = _resized(weights, extent)
    weights[steady.unseen] = 0
    empty = _resized(empty.view(np.uint8), extent).view(bool) & ~steady.unseen
    basis = fit_basis(images, weights, course)

    meter = NoiseMeter(extent)
    for index in steady.some:
        fitted = render(basis, plain_mix(course[index]), canvas.ceiling)
        meter.add(residual_energy(images[index], fitted), empty[index])
    # Now with the key frames explained as any other frame will be.
    backgrounds = steady.explained(basis, Mixer(basis, course, meter.noise(1)))
    meter, explained = NoiseMeter(extent), []
    for index, (key, background) in enumerate(zip(keys, backgrounds, strict=True)):
        meter.add(residual_energy(images[index], background), empty[index])
        fits = is_explained(images[index], background, steady.unseen[index], canvas.white)
        explained.append((key.number, fits))
    frames = [key.frame for key in keys]
    full = FullSizeBasis(frames, poses, weights, course, canvas) if canvas.is_reduced else None
    return Scene(
        canvas=canvas,
        basis=basis,
        full_basis=full or (lambda: basis),
        course=course,
        noise=meter.noise(len(basis)),
        shaky=any(pose is not None for pose in poses),
        report=report,
        path=path,
        explained=tuple(explained),
    )


@dataclass(frozen=True)
class _Steady:
    """Key frames in the scene's view. Each leaves some of its pixels `unseen`."""

    images: np.ndarray
    unseen: np.ndarray
    motions: Sequence[np.ndarray | None]
    """h × w × 3, from the optical flow."""
    canvas: Canvas
    engine: Engine
    sensitivity: float

    @classmethod
    def of(
        cls,
        keys: Sequence[Key],
        images: np.ndarray,
        poses: Sequence[align.Pose],
        extent: align.Size,
        canvas: Canvas,
        engine: Engine,
        sensitivity: float,
    ) -> "_Steady":
        def motion(key: Key, image: np.ndarray, pose: align.Pose) -> np.ndarray | None:
            found = own_motion(image, [canvas.working(other[:]) for other in key.neighbours])
            if found is None:
                return None
            return align.to_scene(cv2.merge(list(found)), pose, extent, cv2.INTER_LINEAR)

        motions = list(in_parallel(motion, zip(keys, images, poses, strict=True)))
        unseen = np.stack([align.unseen_in_scene(pose, canvas.size, extent) for pose in poses])
        if any(pose is not None for pose in poses):
            moved = (align.to_scene(x, pose, extent) for x, pose in zip(images, poses, strict=True))
            images = _stacked(moved, len(keys))
            np.copyto(images, seen_median(images, unseen), "unsafe", unseen[..., None])
        return cls(images, unseen, motions, canvas, engine, sensitivity)

    @property
    def size(self) -> tuple[int, int]:
        return align.size_of(self.images[0])

    @property
    def some(self) -> range:
        return range(0, len(self.images), max(1, len(self.images) // _TRIAL_FRAMES))

    def halved(self) -> "_Steady":
        width, height = self.size
        if width * height <= _MOST_UNHALVED:
            return self
        size = ((width + 1) // 2, (height + 1) // 2)
        return _Steady(
            _resized(self.images, size),
            _resized(self.unseen.view(np.uint8), size).view(bool),
            [None if motion is None else cv2.resize(motion, size) for motion in self.motions],
            self.canvas,
            self.engine,
            self.sensitivity,
        )

    def explained(self, basis: np.ndarray, mixer: Mixer) -> Iterator[np.ndarray]:
        """The background of each frame."""

        def background(image: np.ndarray, unseen: np.ndarray) -> np.ndarray:
            return render(basis, mixer.mix(image, unseen)[0], self.canvas.ceiling)

        return in_parallel(background, zip(self.images, self.unseen, strict=True))

    def trust(self, backgrounds: Iterable[np.ndarray], noise: np.ndarray) -> _Trust:
        """By the mask layer."""

        def judge(index: int, background: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            image, unseen, motion = self.images[index], self.unseen[index], self.motions[index]
            if unseen.any():
                image = np.where(unseen[..., None], background, image)
            if motion is not None:
                motion = np.ascontiguousarray(motion.transpose(2, 0, 1)) * ~unseen
            odds = self.engine.detector.odds(
                image, background, noise, motion, self.canvas.white, self.sensitivity
            )
            return cv2.dilate(odds, _FRINGE), residual_energy(image, background)

        weights, empty = np.empty(self.unseen.shape, np.uint8), ~self.unseen
        meter = NoiseMeter(self.size)
        for index, (odds, energy) in enumerate(in_parallel(judge, enumerate(backgrounds))):
            doubt = np.exp(odds.clip(max=10) - _DOUBTFUL)
            weights[index] = 255 / np.square(1 + doubt) * empty[index]
            empty[index] &= odds < _CLEAR_OBJECT
            meter.add(energy, empty[index])
        return _Trust(weights, empty, meter.noise(1))


def _take_turns(keys: _Steady) -> tuple[np.ndarray, _Trust, FitReport]:
    """The factor over time, and how far to trust each pixel of each frame."""
    images, area = keys.images, keys.unseen[0].size
    backgrounds = guess_backgrounds(images, keys.canvas)
    energies = (residual_energy(images[index], backgrounds[index]) for index in keys.some)
    weights, empty, noise = keys.trust(backgrounds, first_noise(energies, keys.unseen[keys.some]))
    seen = np.flatnonzero(~keys.unseen.all(axis=0))
    pixels = seen[spread_pixels(len(seen), _FITTED_PIXELS)]

    def sampled(stack: Iterable[np.ndarray]) -> np.ndarray:
        return np.stack([image.reshape(area, -1)[pixels].ravel() for image in stack])

    seconds = 0.0
    for _ in range(_MOST_TURNS):
        return_freed_memory()
        clear = weights > _CLEAR_WEIGHT
        observed = sampled(clear).repeat(3, axis=1)
        course, report = keys.engine.fit(sampled(images), observed, sampled(backgrounds))
        return_freed_memory()
        seconds += report.seconds
        tolerance = _OUTLIER_SIGMAS**2 * (noise[0] + noise[1]) + _OUTLIER_STEPS**2
        basis = fit_basis(images, weights, course, tolerance)
        backgrounds[:] = keys.explained(basis, Mixer(basis, course, noise))
        # Outliers too small or faint to count as objects stay as the fit has discounted them.
        discounts = np.where(clear, weights, np.uint8(255))
        weights, empty, noise = keys.trust(backgrounds, noise)
        if np.mean(clear != (weights > _CLEAR_WEIGHT)) < _SETTLED:
            break
    trust = _Trust(np.minimum(weights, discounts), empty, noise)
    return course, trust, report._replace(seconds=seconds)


def _without_blanks(keys: Sequence[Key]) -> Sequence[Key]:
    """A black or burnt-out frame has no edges, and would pass for the emptiest background."""
    contrasts = np.array([key.frame[:][::7, ::7].std(axis=(0, 1)).max() for key in keys])
    kept = np.flatnonzero(contrasts >= _BLANK * np.median(contrasts))
    return [keys[index] for index in kept.tolist()] if len(kept) >= 2 else keys


def _resized(stack: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    return _stacked((cv2.resize(image, size) for image in stack), len(stack))


def _stacked(images: Iterator[np.ndarray], count: int) -> np.ndarray:
    """`np.stack`, without holding every image twice."""
    first = next(images)
    return np.fromiter(chain([first], images), (first.dtype, first.shape), count)
