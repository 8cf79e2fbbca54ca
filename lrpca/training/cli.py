"""`lrpca-train`, which is `python train.py` in a checkout."""

import sys
from typing import Any, cast

import hydra
from hydra.errors import InstantiationException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue

from lrpca.bundled import bundled_folder


@hydra.main(config_path=str(bundled_folder("configs")), config_name="train", version_base="1.3")
def main(config: DictConfig) -> None:
    try:
        settings = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        from lrpca.training.run import train  # Lightning takes seconds, which --help can spare.

        train(cast(dict[str, Any], settings))
    except MissingMandatoryValue as error:
        _refuse(f"this experiment needs {error.full_key}=...")
    except InstantiationException as error:
        _refuse(error.__cause__ or error)
    except (OSError, ValueError) as error:
        _refuse(error)


def _refuse(cause: object) -> None:
    print(f"lrpca-train: {cause}", file=sys.stderr)
    sys.exit(2)
