"""A background model on disk: arrays in a safetensors file, and the rest as JSON in its header."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from lrpca.io.staging import staged
from lrpca.network.masks import MaskLayer
from lrpca.video.background.engine import FitReport
from lrpca.video.background.scene import Scene
from lrpca.video.workspace.canvas import Canvas

# Format 1 has no mask layer, and takes the shipped one. Its `shadow_odds` have no use.
FORMAT_VERSION = 2
_MASKS = "masks."
_HEADER_KEY = "lrpca-background"


class LiveState(NamedTuple):
    scene: Scene
    stays: np.ndarray
    """For how many frames each pixel has been covered."""
    seen: int
    """How many frames the model has been applied to."""


def write_model(
    path: Path, state: LiveState, sensitivity: float, layer: MaskLayer, overwrite: bool
) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a file name for the model")
    scene = state.scene
    arrays = {name: getattr(scene, name) for name in ("basis", "course", "noise")}
    for name, weight in layer.state_dict(prefix=_MASKS).items():
        arrays[name] = weight.cpu().contiguous().numpy()
    arrays["stays"] = state.stays
    if scene.canvas.is_reduced:
        arrays["full_basis"] = scene.full_basis()
    header = {
        "format_version": FORMAT_VERSION,
        "canvas": asdict(scene.canvas),
        "shaky": scene.shaky,
        "report": scene.report._asdict(),
        "seen": state.seen,
        "sensitivity": float(sensitivity),
    }
    with staged(path.parent, [path.name], overwrite) as stage:
        (stage / path.name).write_bytes(save(arrays, {_HEADER_KEY: json.dumps(header)}))


def read_model(path: Path) -> tuple[LiveState, float, MaskLayer | None]:
    """The model's state, its sensitivity, and its mask layer."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file; check the path")
    try:
        with safe_open(path, "numpy") as file:
            header = json.loads((file.metadata() or {})[_HEADER_KEY])
            if header["format_version"] <= FORMAT_VERSION:
                arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
                layer = None if header["format_version"] == 1 else _mask_layer(arrays)
                return _build(header, arrays), float(header["sensitivity"]), layer
    except (SafetensorError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged or not a background model; give a file from BackgroundModel.save"
        ) from error
    raise ValueError(
        f"{path} has format version {header['format_version']}, and this lrpca reads up to "
        f"{FORMAT_VERSION}; upgrade lrpca"
    )


def _mask_layer(arrays: dict[str, np.ndarray]) -> MaskLayer:
    with torch.random.fork_rng(devices=[]):
        layer = MaskLayer()
    weights = {name: arrays[_MASKS + name] for name in layer.state_dict()}
    if not all(np.isfinite(weight).all() for weight in weights.values()):
        raise ValueError("some weights are not finite")
    layer.load_state_dict({name: torch.tensor(weight) for name, weight in weights.items()})
    return layer


def _build(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> LiveState:
    canvas = Canvas(**header["canvas"] | {"shape": tuple(header["canvas"]["shape"])})
    frames, rank = arrays["course"].shape
    plane = canvas.size[::-1]
    shapes = {
        "basis": (rank, *plane, 3),
        "course": (max(frames, 1), max(rank, 1)),
        "noise": (4, *plane),
        "stays": plane,
    }
    if canvas.is_reduced:
        shapes["full_basis"] = (rank, *(*canvas.shape, 1)[:3])
    # The compiled loops check no bounds.
    for name, shape in shapes.items():
        array, dtype = arrays[name], np.int32 if name == "stays" else np.float32
        if array.shape != shape or array.dtype != dtype or not np.isfinite(array).all():
            raise ValueError(f"{name} does not fit the header")
    full = arrays["full_basis" if canvas.is_reduced else "basis"]
    scene = Scene(
        canvas=canvas,
        basis=arrays["basis"],
        full_basis=lambda: full,
        course=arrays["course"],
        noise=arrays["noise"],
        shaky=bool(header["shaky"]),
        report=FitReport(**header["report"]),
    )
    return LiveState(scene, arrays["stays"], int(header["seen"]))
