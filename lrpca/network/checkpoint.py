"""Checkpoint files: our safetensors, Lightning's from a training run, and the authors' .mat."""

import hashlib
import json
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from lrpca.bundled import bundled_folder
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.paper import PaperNetwork
from lrpca.network.unfolded import UnfoldedNetwork

FORMAT_VERSION = 3
# Where a Lightning checkpoint keeps the header, and how its names for the weights begin.
LIGHTNING_HEADER, LIGHTNING_PREFIX = "lrpca", "network."

ARCHITECTURES: dict[str, type[UnfoldedNetwork[Any]]] = {
    AdaptiveNetwork.architecture: AdaptiveNetwork,
    PaperNetwork.architecture: PaperNetwork,
}

Header = dict[str, str]
Weights = Mapping[str, Tensor]


def load_pretrained(source: str | os.PathLike[str] = "default") -> UnfoldedNetwork[Any]:
    """A trained network, on the CPU.

    Args:
        source: The name of a shipped checkpoint, such as "default" or "paper-30", or the path of
            a .safetensors or .ckpt file from training, or of the LRPCA authors' .mat weights.
    """
    path = _locate(source)
    if path.suffix.lower() == ".mat":
        return _read_authors_weights(path)
    return _build(path, *_read(path))


def training_config(source: str | os.PathLike[str]) -> dict[str, Any]:
    """The settings with which a checkpoint was trained."""
    header, _ = _read(_locate(source))
    return dict(json.loads(header["training"]))


def save_checkpoint(
    network: UnfoldedNetwork[Any],
    path: str | os.PathLike[str],
    training: Mapping[str, Any] | None = None,
) -> None:
    """Write `network` to a new safetensors file, whole or not at all."""
    path = Path(path)
    if path.exists():
        raise FileExistsError(f"{path} exists already; remove it or choose another name")
    weights = {name: value.cpu().contiguous() for name, value in network.state_dict().items()}
    content = safetensors.torch.save(weights, header_of(network, training or {}))
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def header_of(network: UnfoldedNetwork[Any], training: Mapping[str, Any]) -> Header:
    """All that a file must say besides the weights."""
    header = {
        "format_version": str(FORMAT_VERSION),
        "architecture": network.architecture,
        "config": json.dumps(network.config()),
        "training": json.dumps(training),
    }
    return header | {"sha256": _digest(header, network.state_dict())}


def _digest(header: Header, weights: Weights) -> str:
    """Safetensors checks a file's layout only, and would not notice a flipped bit."""
    digest = hashlib.sha256()
    for key in ("architecture", "config", "training"):
        digest.update(str(header.get(key)).encode())
    for name in sorted(weights):
        digest.update(name.encode())
        digest.update(weights[name].cpu().reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def _locate(source: str | os.PathLike[str]) -> Path:
    shipped = {path.stem: path for path in bundled_folder("checkpoints").glob("*.safetensors")}
    if isinstance(source, str) and source in shipped:
        return shipped[source]
    path = Path(source)
    if not path.is_file():
        raise FileNotFoundError(
            f"there is no checkpoint '{source}'; give the path of a .safetensors, .ckpt or .mat "
            f"file, or one of these names: {', '.join(sorted(shipped))}"
        )
    return path


def _read(path: Path) -> tuple[Header, Weights]:
    is_lightning = path.suffix.lower() == ".ckpt"
    header, weights = _read_lightning(path) if is_lightning else _read_safetensors(path)
    version = str(header.get("format_version", ""))
    if not version.isdecimal():
        raise ValueError(f"{path} is not an lrpca checkpoint; give a file that lrpca-train wrote")
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has the newer checkpoint format {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade lrpca"
        )
    if header.get("sha256") != _digest(header, weights):
        raise _damaged(path, "its checksum does not match")
    return header, migrated(header, weights)


def migrated(header: Header, weights: Weights) -> Weights:
    """Before format 3, the default network had a layer for tables and none for real data.

    The shipped layers for real data take its place.
    """
    if int(header["format_version"]) >= 3 or header.get("architecture") != "lrpca":
        return weights
    own = {name: x for name, x in weights.items() if not name.startswith("table.")}
    shipped = _read_safetensors(_locate("default"))[1]
    return own | {name: x for name, x in shipped.items() if name.startswith("covariance.")}


def _read_safetensors(path: Path) -> tuple[Header, Weights]:
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            names = file.keys()
            return file.metadata() or {}, {name: file.get_tensor(name) for name in names}
    except safetensors.SafetensorError as error:
        raise _damaged(path, "it is not a whole safetensors file") from error


def _read_lightning(path: Path) -> tuple[Header, Weights]:
    with path.open("rb") as file:
        try:
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # Torch raises many kinds, depending on where the damage is.
            cause = "it is unreadable, or holds objects other than tensors and plain values"
            raise _damaged(path, cause) from error
    try:
        weights = {
            name.removeprefix(LIGHTNING_PREFIX): value.detach()
            for name, value in content["state_dict"].items()
        }
        return dict(content[LIGHTNING_HEADER]), weights
    except (AttributeError, LookupError, TypeError, ValueError):
        return {}, {}


def _build(path: Path, header: Header, weights: Weights) -> UnfoldedNetwork[Any]:
    architecture = header.get("architecture")
    if architecture not in ARCHITECTURES:
        raise ValueError(
            f"{path} holds the architecture {architecture!r}, and this release knows "
            f"{', '.join(ARCHITECTURES)}; upgrade lrpca"
        )
    if not all(value.isfinite().all() for value in weights.values()):
        raise _damaged(path, "some weights are not finite")
    try:
        with torch.random.fork_rng(devices=[]):  # A constructor may draw its starting weights.
            network = ARCHITECTURES[architecture](**json.loads(header["config"]))
        network.load_state_dict(weights)
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} does not fit this release's {architecture!r} network; it may come from a "
            "newer release, so upgrade lrpca"
        ) from error
    return network.eval()


def _read_authors_weights(path: Path) -> PaperNetwork:
    from scipy.io import loadmat  # Slow to import, and needed here alone.

    with path.open("rb") as file:
        try:
            content = loadmat(file, variable_names=("ths", "step"))
        except Exception as error:  # SciPy, too, raises many kinds.
            raise _damaged(path, "it is not a whole MATLAB file of version 4 to 7.2") from error
    try:
        thresholds, steps = (np.asarray(content[key], float).ravel() for key in ("ths", "step"))
        # The initial layer takes no step, so the first is a dummy.
        return PaperNetwork.with_absolute_thresholds(thresholds.tolist(), steps[1:].tolist()).eval()
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} holds no LRPCA weights; they are the vectors 'ths' and 'step', positive and "
            "of one length"
        ) from error


def _damaged(path: Path, cause: str) -> ValueError:
    return ValueError(f"{path} is damaged or not a checkpoint: {cause}; copy or train it again")
