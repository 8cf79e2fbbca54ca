"""From a film to examples for the mask layer: the evidence of a frame, and its true mask.

The layer must cope with the backgrounds that it will really get, from the first guess to the last
fit. So they are fitted to the film's frames by the code that inference uses, with the true masks,
spoiled on purpose, in place of the layer's own. Examples then do not depend on the weights, and
can be made once and kept.
"""

from typing import NamedTuple

import cv2
import numpy as np

from lrpca.network.masks.fused import fused_evidence
from lrpca.training.lifelike import between
from lrpca.training.scenes.film import UNLABELLED, Film, Take
from lrpca.video.background.basis import fit_basis
from lrpca.video.background.mixing import plain_mix, render
from lrpca.video.camera.flow import own_motion
from lrpca.video.guess.first import seen_median
from lrpca.video.objects.change import residual_energy
from lrpca.video.objects.noise import NoiseMeter, first_noise
from lrpca.video.objects.regions import grown

FRAMES_A_FILM = 6
UNKNOWN = -1
"""In a mask, beside 0 and 1: a pixel that does not count."""
FULL_SCALE = 127
"""Evidence is kept as bytes, in which this stands for 1."""

_GUESSED_SHARE = 0.3
_MISSED_SHARE = 0.2
_ALARMED_SHARE = 0.6
_MOST_RANK = 5


class Fitted(NamedTuple):
    backgrounds: np.ndarray
    noise: np.ndarray


def examples(rng: np.random.Generator, film: Film) -> np.ndarray:
    """6 × h × w × 17 bytes: for each of a few frames, the planes of evidence and then the mask."""
    count = min(film.duration, int(between(rng, 7, 22)))
    times = np.sort(rng.choice(film.duration, count, replace=False)).tolist()
    takes = [film.take(time) for time in times]
    chosen = rng.choice(count, FRAMES_A_FILM, replace=count < FRAMES_A_FILM).tolist()
    found = []
    if film.rig is None:
        frames, owners = (np.stack(part) for part in zip(*takes, strict=True))
        fitted = _fit(rng, frames, owners, np.zeros(owners.shape, bool))
        for index in chosen:
            found.append(_example(takes[index], fitted.backgrounds[index], fitted.noise, None))
        return np.stack(found)

    error = between(rng, 0.02, 0.6)  # Of tracking, in pixels.
    poses = np.array([film.rig.pose(time) for time in times])
    for pose in poses:
        pose[:2, 2] += rng.normal(0, error, 2)
    size = takes[0].owners.shape[::-1]
    corners = np.array([[0, 0, 1], [*size, 1], [size[0], 0, 1], [0, size[1], 1]]).T
    reached = (np.linalg.inv(poses[chosen]) @ corners)[:, :2]
    low, high = reached.min(axis=(0, 2)), reached.max(axis=(0, 2))
    poses = (poses @ [[1, 0, low[0]], [0, 1, low[1]], [0, 0, 1]])[:, :2]
    extent = np.ceil(high - low).astype(int).tolist()

    def in_scene(images: list[np.ndarray], flags: int, border: int) -> np.ndarray:
        flags |= cv2.WARP_INVERSE_MAP
        pairs = zip(images, poses, strict=True)
        return np.stack([cv2.warpAffine(x, p, extent, None, flags, border) for x, p in pairs])

    frames = in_scene([take.frame for take in takes], cv2.INTER_CUBIC, cv2.BORDER_REPLICATE)
    owners = in_scene([take.owners + 1 for take in takes], cv2.INTER_NEAREST, cv2.BORDER_CONSTANT)
    fitted = _fit(rng, frames, np.maximum(owners, 1) - 1, owners == 0)
    for index in chosen:
        background, *noise = (
            cv2.warpAffine(x, poses[index], size, None, cv2.INTER_LINEAR, cv2.BORDER_REPLICATE)
            for x in (fitted.backgrounds[index], *fitted.noise)
        )
        neighbours = [film.take(times[index] + step).frame for step in (-1, 1)]
        motion = own_motion(takes[index].frame, neighbours[: 1 + (rng.random() < 0.95)])
        found.append(_example(takes[index], background, np.stack(noise), motion))
    return np.stack(found)


def _fit(
    rng: np.random.Generator, frames: np.ndarray, owners: np.ndarray, unseen: np.ndarray
) -> Fitted:
    """A first guess that knows no masks, or a low-rank fit with masks that make mistakes."""
    median = seen_median(frames, unseen)
    clear = ~unseen & (owners == 0)
    few = np.s_[::5, ::5]
    gains = np.array(
        [
            (frame[few][ok[few]].sum() + 1e3) / (median[few][ok[few]].sum() + 1e3)
            for frame, ok in zip(frames, clear, strict=True)
        ],
        np.float32,
    )
    guesses = gains[:, None, None, None] * median
    energies = list(map(residual_energy, frames, guesses))
    noise = first_noise(energies[:12], unseen[:12])
    if rng.random() < _GUESSED_SHARE:
        return Fitted(guesses, noise)

    noticed = rng.random(256) > _MISSED_SHARE
    noticed[0] = False
    clear = np.stack([~grown(noticed[each], 2) for each in owners]) & ~unseen
    if rng.random() < _ALARMED_SHARE:  # The loudest leaves and waves pass for objects.
        limit = between(rng, 2.5, 7) ** 2 * (noise[2] + noise[3] + 1)
        clear &= ~np.stack([grown(energy[2] + energy[3] > limit, 2) for energy in energies])
    rank = min(int(rng.choice([1, 1, 2, _MOST_RANK])), 1 + len(frames) // 5)
    rest = (clear[:, ::5, ::5, None] * (frames[:, ::5, ::5] - guesses[:, ::5, ::5])).reshape(
        len(frames), -1
    )
    patterns = np.linalg.eigh(rest @ rest.T)[1][:, :-rank:-1] * len(frames) ** 0.5
    course = np.column_stack([gains, between(rng, 0.1, 0.6) * patterns]).astype(np.float32)
    basis = fit_basis(frames, clear * np.uint8(255), course)
    backgrounds = np.stack([render(basis, plain_mix(amounts), 255) for amounts in course])
    meter = NoiseMeter(owners.shape[:0:-1])
    for frame, background, ok in zip(frames, backgrounds, clear, strict=True):
        meter.add(residual_energy(frame, background), ok)
    return Fitted(backgrounds, meter.noise(rank))


def _example(
    take: Take, background: np.ndarray, noise: np.ndarray, motion: np.ndarray | None
) -> np.ndarray:
    planes = FULL_SCALE * fused_evidence(take.frame, background, noise, motion, 255.0)
    mask = np.where(take.owners == UNLABELLED, UNKNOWN, take.owners > 0)
    return np.dstack([np.rint(planes, out=planes).astype(np.int8), mask.astype(np.int8)])
