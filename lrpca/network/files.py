"""The format of checkpoint files: a header and weights, read with no knowledge of any network."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path

import safetensors
import torch
from torch import Tensor

from lrpca.bundled import bundled_folder

FORMAT_VERSION = 3
# Where a Lightning checkpoint keeps the header, and how its names for the weights begin.
LIGHTNING_HEADER, LIGHTNING_PREFIX = "lrpca", "network."

Header = dict[str, str]
Weights = Mapping[str, Tensor]


def digest(header: Header, weights: Weights) -> str:
    """Safetensors checks a file's layout only, and would not notice a flipped bit."""
    sha = hashlib.sha256()
    for key in ("architecture", "config", "training"):
        sha.update(str(header.get(key)).encode())
    for name in sorted(weights):
        sha.update(name.encode())
        flat = weights[name].cpu().resolve_conj().contiguous().reshape(-1)
        sha.update(flat.view(torch.uint8).numpy().tobytes())
    return sha.hexdigest()


def locate(source: str | os.PathLike[str]) -> Path:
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


def read(path: Path) -> tuple[Header, Weights]:
    is_lightning = path.suffix.lower() == ".ckpt"
    header, weights = _read_lightning(path) if is_lightning else _read_safetensors(path)
    version = str(header.get("format_version", ""))
    if not version.isdecimal():
        raise ValueError(
            f"{path} is not an lrpca checkpoint; give a file from lrpca-train or save_checkpoint, "
            "or from a TrainingModule that was given the network's config"
        )
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has the newer checkpoint format {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade lrpca"
        )
    if header.get("sha256") != digest(header, weights):
        raise damaged(path, "its checksum does not match")
    return header, migrated(header, weights)


def migrated(header: Header, weights: Weights) -> Weights:
    """Before format 3, the default network had a layer for tables and none for real data.

    The shipped covariance layers take its place.
    """
    if int(header["format_version"]) >= 3 or header.get("architecture") != "lrpca":
        return weights
    own = {name: x for name, x in weights.items() if not name.startswith("table.")}
    return own | shipped_covariance_weights()


def shipped_covariance_weights() -> dict[str, Tensor]:
    shipped = _read_safetensors(locate("default"))[1]
    return {name: x for name, x in shipped.items() if name.startswith("covariance.")}


def _read_safetensors(path: Path) -> tuple[Header, Weights]:
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            names = file.keys()
            return file.metadata() or {}, {name: file.get_tensor(name) for name in names}
    except safetensors.SafetensorError as error:
        raise damaged(path, "it is not a whole safetensors file") from error


def _read_lightning(path: Path) -> tuple[Header, Weights]:
    with path.open("rb") as file:
        try:
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # Torch raises many kinds, depending on where the damage is.
            cause = "it is unreadable, or holds objects other than tensors and plain values"
            raise damaged(path, cause) from error
    try:
        weights = {
            name.removeprefix(LIGHTNING_PREFIX): value.detach()
            for name, value in content["state_dict"].items()
            if name.startswith(LIGHTNING_PREFIX)  # A loss may have weights too.
        }
        return dict(content[LIGHTNING_HEADER]), weights
    except (AttributeError, LookupError, TypeError, ValueError):
        return {}, {}


def damaged(path: Path, cause: str) -> ValueError:
    return ValueError(f"{path} is damaged or not a checkpoint: {cause}; copy or train it again")
