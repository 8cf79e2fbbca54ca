"""Fit a scene to key frames, by turns finding the objects and fitting what they leave.

The turns are taken on small copies of the frames. They settle how the background changes over
time, and which pixels to trust; the pictures at the working and the full size follow from those.
"""

from collections.abc import Callable, Sequence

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
from lrpca.video.regions import changed_regions, grown, solid
from lrpca.video.scene import Scene
from lrpca.video.shadows import ShadowTally, find_darkening

_MOST_UNHALVED = 40_000
_FITTED_PIXELS = 2500
_TURNS = 2
_FRINGE = 2  # Pixels around an object that its blur and reflections may reach.
_FRINGE_WEIGHT = 12  # Of 255.

Backgrounds = Callable[[int], np.ndarray]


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

    def by_course(index: int) -> np.ndarray:
        return render(basis, plain_mix(course[index]), canvas.ceiling)

    meter = NoiseMeter(canvas.size)
    for index in range(0, len(images), max(1, len(images) // 16)):
        meter.add(residual_energy(images[index], by_course(index)), weights[index] > 64)
    noise = meter.noise(len(basis))
    mixer = Mixer(basis, course, noise)
    meter, tally = NoiseMeter(canvas.size), ShadowTally()
    for image, hidden in zip(images, unseen, strict=True):
        background = render(basis, mixer.mix(image)[0], canvas.ceiling)
        changed = _find_changes(image, background, hidden, noise, meter)
        tally.add(find_darkening(image, background, noise, changed, canvas.white), changed)

    return Scene(
        canvas=canvas,
        basis=basis,
        full_basis=FullSizeBasis(frames, poses, weights, course, canvas)
        if canvas.is_reduced
        else lambda: basis,
        course=course,
        noise=meter.noise(len(basis)),
        shadow_odds=tally.odds(),
        shaky=any(pose is not None for pose in poses),
        report=report,
    )


def _take_turns(
    images: np.ndarray, unseen: np.ndarray, canvas: Canvas, engine: Engine
) -> tuple[np.ndarray, np.ndarray, FitReport]:
    """The factor over time, and how far to trust each pixel of each frame (0 to 255)."""
    count, height, width = unseen.shape
    backgrounds = guess_backgrounds(images, canvas.white)
    some = slice(None, None, max(1, count // 12))
    noise = first_noise(map(residual_energy, images[some], backgrounds[some]))
    pixels = spread_pixels(height * width, _FITTED_PIXELS)

    def sampled(stack: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        return np.stack([image.reshape(height * width, -1)[pixels].ravel() for image in stack])

    for _ in range(_TURNS):
        meter = NoiseMeter((width, height))
        changed = np.stack(
            [
                _find_changes(*frame, noise, meter)
                for frame in zip(images, backgrounds, unseen, strict=True)
            ]
        )
        noise = meter.noise(1)
        weights = _trust(changed, unseen)
        clear = sampled(weights).repeat(3, axis=1) == 255
        course, report = engine.fit(sampled(images), clear, sampled(backgrounds))
        basis = fit_basis(images, weights, course, 16 * (noise[0] + noise[1]) + 100)
        mixer = Mixer(basis, course, noise)
        backgrounds = [render(basis, mixer.mix(image)[0], canvas.ceiling) for image in images]
    return course, weights, report


def _find_changes(
    image: np.ndarray,
    background: np.ndarray,
    unseen: np.ndarray,
    noise: np.ndarray,
    meter: NoiseMeter,
) -> np.ndarray:
    """Objects and their shadows. The rest of the frame goes to `meter`."""
    energy = residual_energy(image, background)
    changed = solid(changed_regions(measure_change(energy, background, noise)) & ~unseen)
    meter.add(energy, ~(grown(changed, _FRINGE + 1) | unseen))
    return changed


def _trust(changed: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    near = np.stack([grown(mask, _FRINGE) for mask in changed])
    # What is covered just before and just after is likely camouflaged in between.
    near[1:-1] |= changed[:-2] & changed[2:]
    weights = np.where(near, np.uint8(_FRINGE_WEIGHT), np.uint8(255))
    weights[changed | unseen] = 0
    return weights


def _halved(images: np.ndarray, unseen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    _, height, width = unseen.shape
    if height * width <= _MOST_UNHALVED:
        return images, unseen
    size = ((width + 1) // 2, (height + 1) // 2)
    return _resized(images, size), _resized(unseen.view(np.uint8), size).view(bool)


def _resized(stack: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    return np.stack([cv2.resize(image, size) for image in stack])
