"""From Hydra's overrides to the settings of a run, with one clear line for each mistake."""

import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

from hydra import compose, initialize_config_dir
from hydra.errors import (
    CompactHydraException,
    InstantiationException,
    MissingConfigException,
    OverrideParseException,
)
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import (
    ConfigAttributeError,
    ConfigKeyError,
    MissingMandatoryValue,
    OmegaConfBaseException,
)

from lrpca.bundled import bundled_folder
from lrpca.training.keys import dotted_keys, nearest, unknown

CONFIGS = bundled_folder("configs")
_GROUPS = [path.name for path in CONFIGS.iterdir() if path.is_dir()]
# What a run reads at the top of its config.
_SECTIONS = ("data", "fit", "loss", "model", "tail", "trainer")
_READ = (*_SECTIONS, "init", "name", "output", "save_every", "seed")
_OPTIONAL = ("callbacks", "logger", "masks", "optimizer", "scheduler")


def composed(overrides: Sequence[str]) -> dict[str, Any]:
    """The settings that `lrpca-train` would make of these arguments."""
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        config = compose("train", list(overrides), return_hydra_config=True)
    # The default name reads Hydra's own section, which only its command line makes available.
    if _as_written(config).get("name") == "${hydra:runtime.choices.experiment}":
        config.name = config.hydra.runtime.choices.experiment
    return settings_of(
        OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    )


def settings_of(config: DictConfig) -> dict[str, Any]:
    _check_top_keys(config)
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


@contextmanager
def mistakes_explained() -> Iterator[None]:
    """Turns what Hydra and OmegaConf raise, over many lines, into a plain ValueError."""
    try:
        yield
    except MissingMandatoryValue as error:
        raise ValueError(f"this experiment needs {error.full_key}=...") from error
    except CompactHydraException as error:
        raise ValueError(_explained(error)) from error
    except OmegaConfBaseException as error:
        raise ValueError(f"{error.full_key}: {str(error).splitlines()[0]}") from error


def _check_top_keys(config: DictConfig) -> None:
    """A key that `+` adds at the top reaches no constructor, so nothing else would notice it."""
    written = _as_written(config)
    for key in _READ:
        if key not in written:
            raise ValueError(f"the config needs {key}=...")
    for key in written:
        if key in _READ + _OPTIONAL or re.search(rf"\$\{{[^}}]*\b{re.escape(key)}\b", str(written)):
            continue
        known = {*_GROUPS, *_OPTIONAL, *dotted_keys({name: written[name] for name in _READ})}
        if nearest(key, known):
            raise ValueError(unknown("setting", key, known))
        # It may be a note, which is saved with the run.
        print(f"lrpca-train: warning: nothing reads the setting '{key}'", file=sys.stderr)


def _explained(error: CompactHydraException) -> str:
    cause = error.__cause__
    if isinstance(error, InstantiationException):
        return str(cause or error)
    if isinstance(error, OverrideParseException):
        return f"cannot read '{error.override}'; write KEY=VALUE, with unusual values in quotes"
    if isinstance(error, MissingConfigException) and error.missing_cfg_file and error.options:
        group, _, option = error.missing_cfg_file.rpartition("/")
        return unknown(group, option, error.options)
    if isinstance(cause, ConfigAttributeError | ConfigKeyError) and cause.parent_node is not None:
        return _unknown_override(str(cause.full_key), cause.parent_node)
    if taken := re.search(r"An item is already at '(model\.\w+)'", str(error)):
        return f"{taken[1]} is set already; drop the +, or give model=custom for your own network"
    return str(error).partition("Config search path")[0]


def _unknown_override(key: str, section: DictConfig) -> str:
    prefix = key[: key.rfind(".") + 1]
    beside = {f"{prefix}{name!s}" for name in section if name != "hydra"}
    everything = _as_written(section._get_root())
    everything.pop("hydra", None)
    known = beside if prefix else beside | set(_GROUPS)
    return unknown("setting", key, known, dotted_keys(everything)) + " (a new key needs a +)"


def _as_written(config: Any) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=False))
