"""Learned Robust PCA: split a matrix into a low-rank part and sparse outliers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lrpca.api import decompose
    from lrpca.core.errors import ConvergenceWarning
    from lrpca.core.result import Result
    from lrpca.estimator import RobustPCA
    from lrpca.network.checkpoint import load_pretrained
    from lrpca.scale.files import decompose_file
    from lrpca.scale.sharded import decompose_sharded
    from lrpca.series.api import decompose_series
    from lrpca.tensor.api import decompose_tensor
    from lrpca.video.model import BackgroundModel
    from lrpca.video.separation import separate

__version__ = "0.1.0"
__all__ = [
    "BackgroundModel",
    "ConvergenceWarning",
    "Result",
    "RobustPCA",
    "decompose",
    "decompose_file",
    "decompose_series",
    "decompose_sharded",
    "decompose_tensor",
    "load_pretrained",
    "separate",
]

# Names load on first use, so that `lrpca --help` does not wait for torch.
_HOMES = {
    "BackgroundModel": "lrpca.video.model",
    "ConvergenceWarning": "lrpca.core.errors",
    "Result": "lrpca.core.result",
    "RobustPCA": "lrpca.estimator",
    "decompose": "lrpca.api",
    "decompose_file": "lrpca.scale.files",
    "decompose_series": "lrpca.series.api",
    "decompose_sharded": "lrpca.scale.sharded",
    "decompose_tensor": "lrpca.tensor.api",
    "load_pretrained": "lrpca.api",
    "separate": "lrpca.video.separation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lrpca' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
