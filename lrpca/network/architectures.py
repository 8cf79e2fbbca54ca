"""A module as JSON values, and back. A description names a class, and never causes an import."""

import inspect
import json
from collections.abc import Iterator, Mapping
from importlib.metadata import entry_points
from typing import Any

import torch
from torch import nn

from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.paper import PaperNetwork
from lrpca.network.unfolded import UnfoldedNetwork

Architecture = type[nn.Module]

ARCHITECTURES: dict[str, Architecture] = {
    AdaptiveNetwork.architecture: AdaptiveNetwork,
    PaperNetwork.architecture: PaperNetwork,
}
ENTRY_POINTS = "lrpca.networks"
_HOW_TO_PROVIDE = (
    "in Python, import its class first; for the lrpca command, install it as a package with an "
    f"entry point in the group {ENTRY_POINTS!r}"
)
# Their modules are always imported, and none is a network, so a file may not have one built.
_LIBRARIES = ("torch", "lightning", "pytorch_lightning", "torchmetrics")
_ARGUMENTS = "_lrpca_arguments"


def describe(module: nn.Module, config: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The `architecture`, `module` and `config` from which `build` makes its like, untrained.

    Without a `config`, it is that of `known_arguments`, or else the constructor's defaults.
    """
    kind = type(module)
    try:
        given = known_arguments(module) if config is None else config
        arguments = json.loads(json.dumps(_with_defaults(kind, given or {})))
    except TypeError as error:
        raise TypeError(
            f"{kind.__qualname__} cannot be saved, since its constructor's arguments must be JSON "
            f"values ({error}); pass such values, or define config()"
        ) from error
    name = module.architecture if isinstance(module, UnfoldedNetwork) else _name(kind)
    return {"architecture": name, "module": kind.__module__, "config": arguments}


def build(description: Mapping[str, Any]) -> Any:
    """The untrained module that `describe` described."""
    kind = find_architecture("the description", description["architecture"], description["module"])
    return construct(kind, description["config"])


def construct(kind: Architecture, config: Mapping[str, Any]) -> Any:
    """By the classmethod `from_config`, if there is one."""
    with torch.random.fork_rng(devices=[]):  # A constructor may draw its starting weights.
        make = getattr(kind, "from_config", None)
        return remember(kind(**config) if make is None else make(dict(config)), config)


def known_arguments(module: nn.Module) -> Mapping[str, Any] | None:
    """What its method `config` returns, or else what it was built from, if that was noted."""
    own = getattr(module, "config", None)
    return own() if inspect.isroutine(own) else vars(module).get(_ARGUMENTS)


def remember(module: Any, config: Mapping[str, Any]) -> Any:
    """Note the arguments that `module` was built from, so that it can be saved without them."""
    if not inspect.isroutine(getattr(module, "config", None)):
        vars(module)[_ARGUMENTS] = dict(config)
    return module


def find_architecture(source: object, name: str, module: str | None) -> Architecture:
    """One of ours, else an imported class, else an installed one. `module` was its home then."""
    if name in ARCHITECTURES:
        return ARCHITECTURES[name]
    is_ours = module is not None and module.startswith("lrpca.")
    # By module, the latest definition: a notebook defines a class anew whenever its cell is run.
    named = {
        x.__module__: x
        for x in _subclasses(nn.Module)
        if _name(x) == name and is_loadable(x) and x.__module__.startswith("lrpca.") == is_ours
    }
    if module in named:
        return named[module]
    if len(named) > 1:
        raise ValueError(
            f"{source} holds a network called {name!r}, and {' and '.join(named)} each define one; "
            "import only the right one, or give each class an `architecture` of its own"
        )
    if named:
        return named.popitem()[1]
    for entry in entry_points(group=ENTRY_POINTS, name=name):
        found = entry.load()
        if not (isinstance(found, type) and issubclass(found, nn.Module)):
            raise ValueError(f"the entry point {name} = {entry.value} is not an lrpca network")
        return found
    if module is None or is_ours:
        remedy = f"upgrade lrpca, or if it is a network of your own: {_HOW_TO_PROVIDE}"
    else:
        home = "a script or notebook" if module == "__main__" else f"the module {module!r}"
        remedy = f"it was defined in {home}; {_HOW_TO_PROVIDE}"
    raise ValueError(f"{source} holds the network {name!r}, whose class is not imported: {remedy}")


def is_loadable(kind: Architecture) -> bool:
    return str(kind.__module__).partition(".")[0] not in _LIBRARIES


def _name(kind: Architecture) -> str:
    own = vars(kind).get("architecture")  # An inherited name would load as the parent.
    return own if isinstance(own, str) else kind.__name__


def _with_defaults(kind: Architecture, config: Mapping[str, Any]) -> dict[str, Any]:
    """So that a file does not change its meaning if a default does."""
    if hasattr(kind, "from_config") or inspect.isroutine(getattr(kind, "config", None)):
        return dict(config)
    parameters = inspect.signature(kind.__init__).parameters.items()
    scalar = int | float | str | None
    return {name: x.default for name, x in parameters if isinstance(x.default, scalar)} | {**config}


def _subclasses(kind: Any) -> Iterator[Architecture]:
    for each in type.__subclasses__(kind):
        yield each
        yield from _subclasses(each)
