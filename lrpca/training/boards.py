"""What loggers get besides numbers: the settings, and for TensorBoard, pictures of the parts."""

from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from lrpca.core.algebra.sampling import spread_indices
from lrpca.core.split import Split
from lrpca.training.keys import flattened

PICTURE_SIDE = 256
_COMPARED = ("loss", "error", "val_loss", "val_error")


def writers(trainer: Trainer) -> list[Any]:
    """TensorBoard's, in the process that writes."""
    boards = [x for x in trainer.loggers if isinstance(x, TensorBoardLogger)]
    return [board.experiment for board in boards] if trainer.is_global_zero else []


def log_settings(trainer: Trainer, settings: Mapping[str, Any]) -> None:
    flat = {key: x if isinstance(x, int | float) else str(x) for key, x in flattened(settings)}
    for writer in writers(trainer):
        from torch.utils.tensorboard.summary import hparams  # Slow to import.

        # Lightning fills the table of a sweep only if it may also log a made-up first score.
        for summary in hparams(flat, dict.fromkeys(_COMPARED)):
            writer.file_writer.add_summary(summary)
    for logger in trainer.loggers:
        logger.log_hyperparams(flat)


def log_pictures(trainer: Trainer, Y: Tensor, split: Split) -> None:
    """The first matrix. Y and L share a scale of greys; in S, black is 0 and white its largest."""
    if Y.ndim < 2:
        return
    given, low_rank, sparse = map(_shown, (Y, *split))
    seen = given[given.isfinite()]
    low, high = seen.quantile(torch.tensor([0.01, 0.99])) if len(seen) else (0, 1)
    size = sparse.abs().nan_to_num(0, 0)
    pictures = {
        "Y": (given - low) / (high - low),
        "low_rank": (low_rank - low) / (high - low),
        "sparse": size / size.max(),
    }
    for writer in writers(trainer):
        for name, picture in pictures.items():
            grey = picture.nan_to_num().clamp(0, 1)
            writer.add_image(f"parts/{name}", grey, trainer.global_step, dataformats="HW")


def _shown(values: Tensor) -> Tensor:
    matrix = values[(0,) * (values.ndim - 2)].detach()
    rows, cols = (spread_indices(n, PICTURE_SIDE).to(matrix.device) for n in matrix.shape)
    matrix = matrix[rows[:, None], cols]
    return (matrix.abs() if matrix.is_complex() else matrix).float().cpu()
