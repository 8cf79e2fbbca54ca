"""The network that a run starts from: that of `model`, of `init`, or one filled from the other."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from hydra.utils import get_object
from torch import nn

from lrpca.network.architectures import remember
from lrpca.network.checkpoint import load_pretrained, shapes_of
from lrpca.network.stack import Layer
from lrpca.training.keys import check_keys, dotted_keys, target_of
from lrpca.training.sections import built


class Start(NamedTuple):
    network: Any
    from_model: bool
    """False if the checkpoint has taken the place of the section `model`."""


def starting_network(config: Mapping[str, Any]) -> Start:
    if config["init"] is None:
        return Start(_built(config), True)
    target = get_object(config["model"]["_target_"])  # A checkpoint does not import its own class.
    trained = load_pretrained(str(config["init"])).train()
    if target is type(trained) or _is_ours(config):
        return Start(trained, False)
    network = _built(config)
    refusal = f"init={config['init']} does not fit {type(network).__qualname__}"
    if not isinstance(network, type(trained)):
        raise ValueError(f"{refusal}, which is no subclass of its {type(trained).__qualname__}")
    places = shapes_of(network)
    for name, shape in shapes_of(trained).items():
        if places.get(name) != shape:
            raise ValueError(f"{refusal}, which has no {name} of shape {shape}")
    network.load_state_dict(trained.state_dict(), strict=False)
    return Start(network, True)


def _built(config: Mapping[str, Any]) -> nn.Module:
    try:
        check_keys(config, "model")
    except ValueError as error:
        # The configs of our own networks bring this key, and model=custom brings none.
        if _is_ours(config) or "recurrent" not in config["model"]:
            raise
        raise ValueError(f"{error} (a network of your own needs model=custom)") from error
    network = built(config, "model")
    if not isinstance(network, nn.Module) or isinstance(network, Layer):
        raise ValueError(
            f"model._target_ must be a network, and {type(network).__qualname__} is not; name a "
            "module that returns a Split, or a subclass of lrpca.nn.Network with your layers in it"
        )
    arguments = {key: x for key, x in config["model"].items() if not key.startswith("_")}
    is_nested = any(key.endswith("_target_") for key in dotted_keys(arguments))
    if is_nested and not hasattr(network, "config"):
        raise ValueError(
            "a checkpoint cannot hold a _target_ within `model`; build that part in the "
            "constructor, from plain arguments"
        )
    if target_of(config["model"]) is type(network):  # A function's arguments are not the class's.
        remember(network, arguments)
    return network


def _is_ours(config: Mapping[str, Any]) -> bool:
    section = config["model"]
    return not isinstance(section, Mapping) or str(section.get("_target_")).startswith("lrpca.")
