"""A background model for a live camera."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from lrpca.core.solver import Solver
from lrpca.io.footage.frames import Clip, Footage, as_frame
from lrpca.io.footage.opencv import cv2
from lrpca.io.footage.source import DEFAULT_RATE, Frame
from lrpca.video.background.engine import Engine
from lrpca.video.background.mixing import render
from lrpca.video.camera import align
from lrpca.video.camera.shots import Shot
from lrpca.video.fit import fit_scene
from lrpca.video.frame import SeparatedFrame
from lrpca.video.model_file import LiveState, read_model, write_model
from lrpca.video.objects.detector import Detector, check_sensitivity
from lrpca.video.objects.regions import grown
from lrpca.video.windows import Windows

_LEARN_EVERY = 5  # Frames.
_LEARNING_RATE = 0.1
_LARGEST_PULL = 0.03  # Of white, so that a passing shadow leaves no trail.
_STAY_LIMIT = 1000  # Frames after which a covered pixel's cover becomes the background.


class BackgroundModel:
    """Fitted to footage from a fixed camera, it then separates new frames one at a time.

    Args:
        rank: The rank of the background. By default it is found.
        method: As for `decompose`. The default is a shipped network.
        device: Where the low-rank fit and the mask layer run.
        sensitivity: Above 1 finds fainter objects, and below 1 raises fewer false alarms.
    """

    def __init__(
        self,
        rank: int | None = None,
        *,
        method: str | Solver[Any] | None = None,
        device: str | torch.device | None = None,
        sensitivity: float = 1.0,
    ) -> None:
        check_sensitivity(sensitivity)
        self.sensitivity = sensitivity
        self._engine = Engine(rank, method, device)
        self._state: LiveState | None = None

    def fit(self, footage: Footage | Iterator[np.ndarray]) -> Self:
        """Learn the background from two frames or more. Objects may be in them."""
        if isinstance(footage, Iterator):
            footage = [np.array(frame) for frame in footage]  # A camera may reuse its buffer.
        if isinstance(footage, np.ndarray) and footage.ndim == 3 and footage.shape[2] in (3, 4):
            raise ValueError(f"shape {footage.shape} is one colour frame; give two frames or more")
        clip = Clip(footage)
        fit = partial(fit_scene, engine=self._engine, sensitivity=self.sensitivity)
        scene = next(Windows(clip, [Shot(clip.numbers, moves=False)], math.inf).scenes(fit))
        scene.full_basis()
        self._state = LiveState(scene, np.zeros(scene.noise.shape[1:], np.int32), 0)
        return self

    def apply(self, frame: np.ndarray, *, learn: bool = True) -> SeparatedFrame:
        """Separate one frame. With `learn`, the background also follows slow change in it."""
        check_sensitivity(self.sensitivity)
        state, pixels = self._fitted(), as_frame(frame).copy()
        canvas = state.scene.canvas
        if (pixels.shape, pixels.dtype.name) != (canvas.shape, canvas.dtype):
            raise ValueError(
                f"the model was fitted to {canvas.dtype} frames of shape {canvas.shape}, but this "
                f"one is {pixels.dtype} of shape {pixels.shape}; convert it, or fit a new model"
            )
        numbered = Frame(state.seen, state.seen / DEFAULT_RATE, pixels)
        separated = SeparatedFrame(
            numbered, [state.scene], 0.0, [], self._engine.detector, self.sensitivity
        )
        if learn and state.seen % _LEARN_EVERY == _LEARN_EVERY - 1:
            state = _learned(state, separated)
        self._state = state._replace(seen=state.seen + 1)
        return separated

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model as a safetensors file. An existing file needs `overwrite`."""
        write_model(
            Path(path), self._fitted(), self.sensitivity, self._engine.detector.layer, overwrite
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """A saved model, which carries on exactly where it stopped."""
        state, sensitivity, layer = read_model(Path(path))
        model = cls(sensitivity=sensitivity)
        if layer is not None:
            model._engine.detector = Detector(layer, None)
        model._state = state
        return model

    def _fitted(self) -> LiveState:
        if self._state is None:
            raise ValueError("the model has no background yet; call fit or load first")
        return self._state


def _learned(state: LiveState, frame: SeparatedFrame) -> LiveState:
    """Moves the first picture of the basis, which is the scene under average light."""
    scene, canvas = state.scene, state.scene.canvas
    image = canvas.working(frame.image)
    view = scene.view(image, frame.number)
    gain = view.mix[0].mean()
    if gain < 0.25:  # The lights are out, and the frame says little about the scene.
        return state
    mask = cv2.resize(frame.mask.view(np.uint8), canvas.size, interpolation=cv2.INTER_NEAREST)
    covered = grown(align.to_scene(mask, view.pose, canvas.size) > 0, 2)
    stays = np.where(covered, state.stays + _LEARN_EVERY, 0)
    settled = stays >= _STAY_LIMIT
    rate = np.where(covered, settled, np.float32(_LEARNING_RATE))
    limit = np.where(settled, np.float32(1), np.float32(_LARGEST_PULL)) * canvas.white

    def moved(basis: np.ndarray, picture: np.ndarray, pose: align.Pose) -> np.ndarray:
        size = (basis.shape[2], basis.shape[1])
        residual = np.atleast_3d(align.to_scene(picture, pose, size))
        residual = residual - render(basis, view.mix, canvas.ceiling)
        amount, most = (cv2.resize(part, size)[..., None] for part in (rate / gain, limit))
        basis = basis.copy()  # Frames that were handed out still render from the old one.
        basis[0] += amount * residual.clip(-most, most)
        return basis

    basis = full = moved(scene.basis, image, view.pose)
    if canvas.is_reduced:
        pose = view.pose
        if pose is not None:
            pose = align.rescaled(pose, canvas.size, canvas.frame_size)
        full = moved(scene.full_basis(), canvas.in_steps(frame.image), pose)
    scene = replace(scene, basis=basis, full_basis=lambda: full)
    return LiveState(scene, np.where(settled, 0, stays), state.seen)
