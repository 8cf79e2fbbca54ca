"""Fit a scene to key frames, by turns finding the objects and fitting what they leave.

The turns are taken on small copies of the frames. They settle how the background changes over
time, and which pixels to trust; the pictures at the working and the full size follow from those.
"""

from collections.abc import Iterable, Sequence

import cv2
import numpy as np

from lrpca.video import align
from lrpca.video.basis import FullSizeBasis, fit_basis
from lrpca.video.canvas import Canvas
from lrpca.video.change import measure_change, residual_energy
from lrpca.video.engine import Engine, FitReport
from lrpca.video.guess import guess_backgrounds
from lrpca.video.mixing import Mixer, plain_mix, render, spread_pixels
from lrpca.video.noise import NoiseMeter, first_noise
from lrpca.video.parallel import in_parallel
from lrpca.video.regions import changed_regions, grown, solid
from lrpca.video.scene import Scene
from lrpca.video.shadows import Darkening, ShadowTally, find_darkening

_MOST_UNHALVED = 40_000
_FITTED_PIXELS = 1500
_TRIAL_FRAMES = 12  # For a first measure of the noise.
_MOST_TURNS = 3
_SETTLED = 0.02  # The share of the entries that may change sides without calling for another turn.
_FRINGE = 2  # Pixels around an object that its blur and reflections may reach.
_FRINGE_WEIGHT, _FAIR_WEIGHT, _FULL_WEIGHT = 12, 64, 255


def fit_scene(frames: Sequence[np.ndarray], canvas: Canvas, engine: Engine) -> Scene:
    images = np.stack([canvas.working(frame) for frame in frames])
    poses = align.find_poses(images)
    unseen = np.zeros(images.shape[:3], bool)
    for index, pose in enumerate(poses):
        if pose is not None:
            images[index] = align.to_scene(images[index], pose)
            unseen[index] = align.out_of_view(canvas.size, pose, of_scene=True)

    course, weights, report = _take_turns(*_halved(images, unseen), canvas, engine)
    weights = _resized(weights, canvas.size)
    weights[unseen] = 0
    basis = fit_basis(images, weights, course)

    meter = NoiseMeter(canvas.size)
    for index in range(len(images))[_some(images)]:
        background = render(basis, plain_mix(course[index]), canvas.ceiling)
        meter.add(residual_energy(images[index], background), weights[index] > _FAIR_WEIGHT)
    noise, shadow_odds = _calibrate(images, unseen, basis, course, meter.noise(1), canvas)
    full_basis = (
        FullSizeBasis(frames, poses, weights, course, canvas) if canvas.is_reduced else None
    )
    return Scene(
        canvas=canvas,
        basis=basis,
        full_basis=full_basis or (lambda: basis),
        course=course,
        noise=noise,
        shadow_odds=shadow_odds,
        shaky=any(pose is not None for pose in poses),
        report=report,
    )


def _take_turns(
    images: np.ndarray, unseen: np.ndarray, canvas: Canvas, engine: Engine
) -> tuple[np.ndarray, np.ndarray, FitReport]:
    """The factor over time, and how far to trust each pixel of each frame (0 to 255)."""
    backgrounds = guess_backgrounds(images, canvas.white)
    noise = first_noise(map(residual_energy, images[_some(images)], backgrounds[_some(images)]))
    weights, noise = _trust(images, backgrounds, unseen, noise)
    pixels = spread_pixels(unseen[0].size, _FITTED_PIXELS)

    def sampled(stack: Iterable[np.ndarray]) -> np.ndarray:
        return np.stack([image.reshape(unseen[0].size, -1)[pixels].ravel() for image in stack])

    seconds = 0.0
    for _ in range(_MOST_TURNS):
        clear = weights == _FULL_WEIGHT
        observed = sampled(clear).repeat(3, axis=1)
        course, report = engine.fit(sampled(images), observed, sampled(backgrounds))
        seconds += report.seconds
        basis = fit_basis(images, weights, course, 16 * (noise[0] + noise[1]) + 100)
        mixer = Mixer(basis, course, noise)
        backgrounds = [render(basis, mixer.mix(image)[0], canvas.ceiling) for image in images]
        # Outliers that the fit discounted stay discounted, unless they now turn out to be objects.
        discounts = np.where(clear, weights, np.uint8(_FULL_WEIGHT))
        weights, noise = _trust(images, backgrounds, unseen, noise)
        if np.mean(clear != (weights == _FULL_WEIGHT)) < _SETTLED:
            break
    return course, np.minimum(weights, discounts), report._replace(seconds=seconds)


def _trust(
    images: np.ndarray, backgrounds: Sequence[np.ndarray], unseen: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weights that leave out objects and their surroundings, and the noise of what is left."""
    changed, meter = np.empty_like(unseen), NoiseMeter(unseen.shape[:0:-1])
    tasks = ((*frame, noise) for frame in zip(images, backgrounds, unseen, strict=True))
    for index, (mask, energy, clear) in enumerate(in_parallel(_find_changes, tasks)):
        changed[index] = mask
        meter.add(energy, clear)
    near = np.stack([grown(mask, _FRINGE) for mask in changed])
    # What is covered just before and just after is likely camouflaged in between.
    near[1:-1] |= changed[:-2] & changed[2:]
    weights = np.where(near, np.uint8(_FRINGE_WEIGHT), np.uint8(_FULL_WEIGHT))
    weights[changed | unseen] = 0
    return weights, meter.noise(1)


def _calibrate(
    images: np.ndarray,
    unseen: np.ndarray,
    basis: np.ndarray,
    course: np.ndarray,
    noise: np.ndarray,
    canvas: Canvas,
) -> tuple[np.ndarray, np.ndarray]:
    """The noise and the shadows' odds, with the key frames explained as any other frame will be."""
    mixer, meter, tally = Mixer(basis, course, noise), NoiseMeter(canvas.size), ShadowTally()

    def study(
        image: np.ndarray, hidden: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, Darkening]:
        background = render(basis, mixer.mix(image)[0], canvas.ceiling)
        changed, energy, clear = _find_changes(image, background, hidden, noise)
        return (
            changed,
            energy,
            clear,
            find_darkening(image, background, noise, changed, canvas.white),
        )

    for changed, energy, clear, darkening in in_parallel(study, zip(images, unseen, strict=True)):
        meter.add(energy, clear)
        tally.add(darkening, changed)
    return meter.noise(len(basis)), tally.odds()


def _find_changes(
    image: np.ndarray, background: np.ndarray, unseen: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Objects with their shadows, the residual energy, and the pixels that are well clear."""
    energy = residual_energy(image, background)
    changed = solid(changed_regions(measure_change(energy, background, noise)) & ~unseen)
    return changed, energy, ~(grown(changed, _FRINGE + 1) | unseen)


def _some(images: np.ndarray) -> slice:
    return slice(None, None, max(1, len(images) // _TRIAL_FRAMES))


def _halved(images: np.ndarray, unseen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    _, height, width = unseen.shape
    if height * width <= _MOST_UNHALVED:
        return images, unseen
    size = ((width + 1) // 2, (height + 1) // 2)
    return _resized(images, size), _resized(unseen.view(np.uint8), size).view(bool)


def _resized(stack: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    return np.stack([cv2.resize(image, size) for image in stack])
