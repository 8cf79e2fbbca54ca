"""Fit a scene to key frames, by turns finding the objects and fitting what they leave.

The turns are taken on small copies of the frames. They settle how the background changes over
time, and which pixels to trust; the pictures at the working and the full size follow from those.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import cv2
import numpy as np

from lrpca.video import align
from lrpca.video.basis import FullSizeBasis, fit_basis
from lrpca.video.canvas import Canvas
from lrpca.video.change import measure_change, residual_energy
from lrpca.video.engine import Engine, FitReport
from lrpca.video.guess import guess_backgrounds
from lrpca.video.heap import return_freed_memory
from lrpca.video.mixing import Mixer, plain_mix, render, spread_pixels
from lrpca.video.noise import NoiseMeter, first_noise
from lrpca.video.parallel import in_parallel
from lrpca.video.regions import changed_regions, grown, solid
from lrpca.video.scene import Scene
from lrpca.video.shadows import Darkening, ShadowTally, find_darkening
from lrpca.video.shelf import Kept

_MOST_UNHALVED = 40_000
_FITTED_PIXELS = 1500
_TRIAL_FRAMES = 12  # For a first measure of the noise.
_BLANK = 0.1  # Of the usual contrast.
_MOST_TURNS = 3
_SETTLED = 0.02  # The share of the entries that may change sides without calling for another turn.
_OUTLIER_SIGMAS, _OUTLIER_STEPS = 4, 10
_FRINGE = 2  # Pixels around an object that its blur and reflections may reach.
_FRINGE_WEIGHT, _FAIR_WEIGHT, _FULL_WEIGHT = 12, 64, 255


def fit_scene(frames: Sequence[Kept], canvas: Canvas, engine: Engine, sensitivity: float) -> Scene:
    frames = _without_blanks(frames)
    images = _stacked((canvas.working(frame[:]) for frame in frames), len(frames))
    poses = align.find_poses(images)
    unseen = np.zeros(images.shape[:3], bool)
    for index, pose in enumerate(poses):
        if pose is not None:
            images[index] = align.to_scene(images[index], pose)
            unseen[index] = align.out_of_view(canvas.size, pose, of_scene=True)
    # A user who wants fewer alarms still wants a background without objects in it.
    keys = _Keys(images, unseen, max(sensitivity, 1.0))

    course, weights, report = _take_turns(keys.halved(), canvas, engine)
    return_freed_memory()
    weights = _resized(weights, canvas.size)
    weights[unseen] = 0
    basis = fit_basis(images, weights, course)

    meter = NoiseMeter(canvas.size)
    for index in keys.some:
        background = render(basis, plain_mix(course[index]), canvas.ceiling)
        meter.add(residual_energy(images[index], background), weights[index] > _FAIR_WEIGHT)
    noise, shadow_odds = _calibrate(keys, basis, course, meter.noise(1), canvas)
    full = FullSizeBasis(frames, poses, weights, course, canvas) if canvas.is_reduced else None
    return Scene(
        canvas=canvas,
        basis=basis,
        full_basis=full or (lambda: basis),
        course=course,
        noise=noise,
        shadow_odds=shadow_odds,
        shaky=any(pose is not None for pose in poses),
        report=report,
    )


class _Found(NamedTuple):
    changed: np.ndarray
    """Objects with their shadows."""
    clear: np.ndarray
    energy: np.ndarray


@dataclass(frozen=True)
class _Keys:
    """Steadied key frames. Steadying leaves the pixels along some borders `unseen`."""

    images: np.ndarray
    unseen: np.ndarray
    sensitivity: float

    @property
    def size(self) -> tuple[int, int]:
        return self.images.shape[2], self.images.shape[1]

    @property
    def some(self) -> range:
        return range(0, len(self.images), max(1, len(self.images) // _TRIAL_FRAMES))

    def halved(self) -> "_Keys":
        width, height = self.size
        if width * height <= _MOST_UNHALVED:
            return self
        size = ((width + 1) // 2, (height + 1) // 2)
        unseen = _resized(self.unseen.view(np.uint8), size).view(bool)
        return _Keys(_resized(self.images, size), unseen, self.sensitivity)

    def compare(self, index: int, background: np.ndarray, noise: np.ndarray) -> _Found:
        energy, unseen = residual_energy(self.images[index], background), self.unseen[index]
        change = measure_change(energy, background, noise, self.sensitivity)
        changed = solid(changed_regions(change) & ~unseen)
        return _Found(changed, ~(grown(changed, _FRINGE + 1) | unseen), energy)


def _take_turns(
    keys: _Keys, canvas: Canvas, engine: Engine
) -> tuple[np.ndarray, np.ndarray, FitReport]:
    """The factor over time, and how far to trust each pixel of each frame (0 to 255)."""
    images, area = keys.images, keys.unseen[0].size
    backgrounds = guess_backgrounds(images, canvas)
    noise = first_noise(residual_energy(images[index], backgrounds[index]) for index in keys.some)
    weights, noise = _trust(keys, backgrounds, noise)
    pixels = spread_pixels(area, _FITTED_PIXELS)

    def sampled(stack: Iterable[np.ndarray]) -> np.ndarray:
        return np.stack([image.reshape(area, -1)[pixels].ravel() for image in stack])

    seconds = 0.0
    for _ in range(_MOST_TURNS):
        return_freed_memory()
        clear = weights == _FULL_WEIGHT
        observed = sampled(clear).repeat(3, axis=1)
        course, report = engine.fit(sampled(images), observed, sampled(backgrounds))
        return_freed_memory()
        seconds += report.seconds
        tolerance = _OUTLIER_SIGMAS**2 * (noise[0] + noise[1]) + _OUTLIER_STEPS**2
        basis = fit_basis(images, weights, course, tolerance)
        mixer = Mixer(basis, course, noise)
        for index, image in enumerate(images):
            backgrounds[index] = render(basis, mixer.mix(image)[0], canvas.ceiling)
        # Outliers too small or faint to count as objects stay as the fit has discounted them.
        discounts = np.where(clear, weights, np.uint8(_FULL_WEIGHT))
        weights, noise = _trust(keys, backgrounds, noise)
        if np.mean(clear != (weights == _FULL_WEIGHT)) < _SETTLED:
            break
    return course, np.minimum(weights, discounts), report._replace(seconds=seconds)


def _trust(
    keys: _Keys, backgrounds: Sequence[np.ndarray], noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weights that leave out objects and their surroundings, and the noise of what is left."""
    changed, meter = np.empty_like(keys.unseen), NoiseMeter(keys.size)
    tasks = ((index, background, noise) for index, background in enumerate(backgrounds))
    for index, found in enumerate(in_parallel(keys.compare, tasks)):
        changed[index] = found.changed
        meter.add(found.energy, found.clear)
    near = np.stack([grown(mask, _FRINGE) for mask in changed])
    # What is covered just before and just after is likely camouflaged in between.
    near[1:-1] |= changed[:-2] & changed[2:]
    weights = np.where(near, np.uint8(_FRINGE_WEIGHT), np.uint8(_FULL_WEIGHT))
    weights[changed | keys.unseen] = 0
    return weights, meter.noise(1)


def _calibrate(
    keys: _Keys, basis: np.ndarray, course: np.ndarray, noise: np.ndarray, canvas: Canvas
) -> tuple[np.ndarray, np.ndarray]:
    """The noise and the shadows' odds, with the key frames explained as any other frame will be."""
    mixer, meter, tally = Mixer(basis, course, noise), NoiseMeter(keys.size), ShadowTally()

    def study(index: int, image: np.ndarray) -> tuple[_Found, Darkening]:
        background = render(basis, mixer.mix(image)[0], canvas.ceiling)
        found = keys.compare(index, background, noise)
        return found, find_darkening(image, background, noise, found.changed, canvas.white)

    for found, darkening in in_parallel(study, enumerate(keys.images)):
        meter.add(found.energy, found.clear)
        tally.add(darkening, found.changed)
    return meter.noise(len(basis)), tally.odds()


def _without_blanks(frames: Sequence[Kept]) -> Sequence[Kept]:
    """A black or burnt-out frame has no edges, and would pass for the emptiest background."""
    contrasts = np.array([frame[:][::7, ::7].std(axis=(0, 1)).max() for frame in frames])
    kept = np.flatnonzero(contrasts >= _BLANK * np.median(contrasts))
    return [frames[index] for index in kept.tolist()] if len(kept) >= 2 else frames


def _resized(stack: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    return _stacked((cv2.resize(image, size) for image in stack), len(stack))


def _stacked(images: Iterator[np.ndarray], count: int) -> np.ndarray:
    """`np.stack`, without holding every image twice."""
    first = next(images)
    return np.fromiter(chain([first], images), (first.dtype, first.shape), count)
