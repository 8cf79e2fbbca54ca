"""Saving and loading networks: our safetensors, Lightning's from a run, and the authors' .mat."""

import json
import math
import os
import uuid
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from lrpca.network.architectures import (
    ARCHITECTURES,
    Architecture,
    construct,
    describe,
    find_architecture,
    is_loadable,
    known_arguments,
)
from lrpca.network.files import FORMAT_VERSION, Header, Weights, damaged, digest, locate, read
from lrpca.network.masks import MaskLayer
from lrpca.network.paper import PaperNetwork
from lrpca.network.unfolded import UnfoldedNetwork


def load_pretrained(source: str | os.PathLike[str] = "default") -> Any:
    """A trained network, on the CPU and in evaluation mode.

    A network of your own loads if its class has been imported, or is installed under the entry
    point group `lrpca.networks`. A file never causes any other import.

    Args:
        source: The name of a shipped checkpoint, such as "default" or "paper-30", or the path of
            a .safetensors or .ckpt file from training, or of the LRPCA authors' .mat weights.
    """
    path = locate(source)
    if path.suffix.lower() == ".mat":
        return _read_authors_weights(path)
    return _build(path, *read(path))


def training_config(source: str | os.PathLike[str]) -> dict[str, Any]:
    """The settings with which a checkpoint was trained."""
    header, _ = read(locate(source))
    return dict(json.loads(header["training"]))


def save_checkpoint(
    network: nn.Module,
    path: str | os.PathLike[str],
    training: Mapping[str, Any] | None = None,
    *,
    config: Mapping[str, Any] | None = None,
) -> None:
    """Write `network` to a new safetensors file, whole or not at all.

    Args:
        network: One of ours, or any module of your own.
        path: The file. It must not exist.
        training: Any JSON values to keep with it, which `training_config` returns.
        config: The arguments of its constructor, as JSON values. It is not needed for the default
            arguments, for a module that was loaded, or for one with a method `config()`.
    """
    path, network = Path(path), getattr(network, "_orig_mod", network)  # From torch.compile.
    if hasattr(network, "training_step") and hasattr(network, "network"):
        raise TypeError("save_checkpoint takes the network that was trained; pass task.network")
    if path.exists():
        raise FileExistsError(f"{path} exists already; remove it or choose another name")
    header = header_of(network, training or {}, config)
    # Safetensors takes neither complex128 nor tensors that share memory, as tied weights do.
    weights = {
        name: (torch.view_as_real(x.resolve_conj()) if x.is_complex() else x).cpu().contiguous()
        for name, x in network.state_dict().items()
    }
    content = safetensors.torch.save({name: x.clone() for name, x in weights.items()}, header)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def header_of(
    network: nn.Module, training: Mapping[str, Any], config: Mapping[str, Any] | None = None
) -> Header:
    """All that a file must say besides the weights."""
    description = describe(network, config)
    # Arguments that are wrong or left out may show in attributes, if not in any shape.
    is_doubted = config is not None or known_arguments(network) is None
    _check_rebuilds(network, description["config"], is_doubted)
    header = description | {
        "format_version": str(FORMAT_VERSION),
        "config": json.dumps(description["config"]),
        "training": json.dumps(training),
    }
    return header | {"sha256": digest(header, network.state_dict())}


def _check_rebuilds(network: nn.Module, config: Mapping[str, Any], is_doubted: bool) -> None:
    """Loading calls the constructor, so what was changed after that would be lost."""
    refusal = f"{type(network).__qualname__} cannot be saved, since"
    if not is_loadable(type(network)):
        raise TypeError(f"{refusal} its class is a library's; build it in a class of your own")
    remedy = "make that change in a subclass's constructor"
    if not isinstance(network, UnfoldedNetwork):
        remedy = (
            "give its constructor's arguments as config={...}, build every part there, and keep "
            "what changes in training in a buffer"
        )
    try:
        other = _construct(type(network), config, network.state_dict())
    except TypeError as error:
        given = "what config() returns" if hasattr(network, "config") else f"config={config}"
        raise TypeError(f"{refusal} its constructor does not take {given} ({error})") from error
    own, rebuilt = _parts(network), _parts(other)
    if is_doubted:
        now, then = _attributes(network), _attributes(other)
        for path in sorted(now.keys() & then.keys()):
            own[path], rebuilt[path] = now[path], then[path]
    for path in own | rebuilt:
        is_mask_layer = isinstance(network, UnfoldedNetwork) and path.split(".")[0] == "masks"
        if own.get(path) != rebuilt.get(path) and not is_mask_layer:
            raise ValueError(
                f"{refusal} {path} is {own.get(path, 'absent')} and would load as "
                f"{rebuilt.get(path, 'nothing')}; {remedy}"
            )


def _parts(network: nn.Module) -> dict[str, Any]:
    """Classes go by name, since a notebook defines one anew whenever its cell is run."""
    kinds = {path: type(x) for path, x in network.named_modules(remove_duplicate=False)}
    parts = {path: f"{kind.__module__}.{kind.__qualname__}" for path, kind in kinds.items()}
    return parts | {path: f"a tensor of shape {x}" for path, x in shapes_of(network).items()}


def _attributes(network: nn.Module) -> dict[str, Any]:
    """The plain public values of each part, as JSON would give them back."""
    return {
        f"{path}.{name}".lstrip("."): json.loads(json.dumps(value), parse_constant=str)
        for path, module in network.named_modules()
        for name, value in vars(module).items()
        if name != "training" and name[0] != "_" and _is_json(value)
    }


def _is_json(value: object) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_json, value))
    return isinstance(value, int | float | str | None)


def shapes_of(module: nn.Module) -> dict[str, tuple[int, ...]]:
    return {path: tuple(value.shape) for path, value in module.state_dict().items()}


class _Budget(TorchFunctionMode):
    """Stops a constructor that makes far more than these weights, as for a billion layers."""

    _FACTORIES = (torch.empty, torch.full, torch.ones, torch.rand, torch.randn, torch.zeros)

    def __init__(self, weights: Weights) -> None:
        super().__init__()
        self.calls = 20_000 + 100 * len(weights)
        self.entries = 10**8 + 10 * sum(x.numel() for x in weights.values())

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        self.calls -= 1
        if func in self._FACTORIES and args:
            self.entries -= math.prod(args[0] if isinstance(args[0], Sequence) else args)
        if min(self.calls, self.entries) < 0:
            raise ValueError("its arguments ask for a network far larger than its weights")
        return func(*args, **(kwargs or {}))


def _construct(kind: Architecture, config: Mapping[str, Any], weights: Weights) -> Any:
    with _Budget(weights):
        return construct(kind, config)


def _build(path: Path, header: Header, weights: Weights) -> nn.Module:
    kind = find_architecture(path, str(header.get("architecture")), header.get("module"))
    try:
        network: nn.Module = _construct(kind, json.loads(header["config"]), weights)
        if not isinstance(network, UnfoldedNetwork):
            weights = _in_saved_dtypes(network, weights)
        elif any(name.startswith("masks.") for name in weights):
            network.masks = construct(MaskLayer, {})
        network.load_state_dict(weights)
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        cause = "the class may have changed since it was saved"
        if kind.__module__.startswith("lrpca."):
            cause = "it is damaged, or comes from a newer release, so upgrade lrpca"
        detail = " ".join(str(error).split())[:300]
        raise ValueError(f"{path} does not fit {kind.__qualname__}; {cause} ({detail})") from error
    if not all(value.isfinite().all() for value in network.parameters()):
        raise damaged(path, "some weights are not finite")
    # Ours are the same whatever torch's default dtype is.
    return (network.float() if kind in ARCHITECTURES.values() else network).eval()


def _in_saved_dtypes(network: nn.Module, weights: Weights) -> Weights:
    """Give `network` the precision of `weights`, and those their complex form where it has one."""
    weights = dict(weights)
    for name, own in network.state_dict(keep_vars=True).items():
        if own.is_complex() and not weights[name].is_complex():
            weights[name] = torch.view_as_complex(weights[name])
        own.data = own.data.to(weights[name].dtype)
    return weights


def _read_authors_weights(path: Path) -> PaperNetwork:
    from scipy.io import loadmat  # Slow to import, and needed here alone.

    with path.open("rb") as file:
        try:
            content = loadmat(file, variable_names=("ths", "step"))
        except Exception as error:  # SciPy, too, raises many kinds.
            raise damaged(path, "it is not a whole MATLAB file of version 4 to 7.2") from error
    try:
        thresholds, steps = (np.asarray(content[key], float).ravel() for key in ("ths", "step"))
        # The initial layer takes no step, so the first is a dummy.
        return (
            PaperNetwork.with_absolute_thresholds(thresholds.tolist(), steps[1:].tolist())
            .float()
            .eval()
        )
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} holds no LRPCA weights; they are the vectors 'ths' and 'step', positive and "
            "of one length"
        ) from error
