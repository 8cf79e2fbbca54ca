"""`lrpca-train`, which is `python train.py` in a checkout."""

import argparse
import hashlib
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig

from lrpca.training.config import CONFIGS, mistakes_explained, settings_of

_LONGEST_LABEL = 120


def main() -> None:
    # So that a `_target_` may be a file in this folder. It comes last, and hides no package.
    sys.path.append(os.getcwd())
    # Without this variable Hydra prints its errors itself, over many lines, and exits.
    with patch.dict(os.environ, HYDRA_FULL_ERROR="1"), _lazy_help_allowed(), _errors_in_one_line():
        _run()


@hydra.main(config_path=str(CONFIGS), config_name="train", version_base="1.3")
def _run(config: DictConfig) -> None:
    with _errors_in_one_line():  # Here too, or Hydra adds a line of its own.
        settings = settings_of(config)
        from lrpca.training.run import train  # Lightning takes seconds, which --help can spare.

        train(settings, _sweep_label())


def _sweep_label() -> str:
    """This run's values of what a sweep varies, as "data.density=0.1,seed=2"."""
    own = HydraConfig.get()
    if own.mode is not RunMode.MULTIRUN:
        return ""
    words = [f"{key}={values}" for key, values in (own.sweeper.get("params") or {}).items()]
    words += [word for word in sys.argv[1:] if "=" in word and not word.startswith("-")]
    asked = {x.key_or_group: x for x in OverridesParser.create().parse_overrides(words)}
    swept = {key for key, x in asked.items() if x.is_sweep_override()}
    if "output" in swept or "${" in str("output" in asked and asked["output"].input_line):
        return ""  # The folders are named already.
    values = (word.lstrip("+") for word in own.overrides.task)
    label = ",".join(word for word in values if word.partition("=")[0] in swept)
    safe = re.sub(r"[^\w.,=+\[\]-]", "_", label)
    if len(safe) > _LONGEST_LABEL:
        return f"{safe[:_LONGEST_LABEL]}-{hashlib.sha256(label.encode()).hexdigest()[:8]}"
    return safe


@contextmanager
def _errors_in_one_line() -> Iterator[None]:
    try:
        with mistakes_explained():
            yield
    except (ImportError, OSError, ValueError) as error:
        _refuse(error)


@contextmanager
def _lazy_help_allowed() -> Iterator[None]:
    """From Python 3.14 argparse checks that each help is a string, and one of Hydra's is not."""
    with patch.object(argparse.ArgumentParser, "_check_help", lambda *_: None, create=True):
        yield


def _refuse(cause: object) -> NoReturn:
    print("lrpca-train:", *filter(None, map(str.strip, str(cause).splitlines())), file=sys.stderr)
    sys.exit(2)
