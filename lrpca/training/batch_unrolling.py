"""The former home of `step_losses`, from which benchmarks/speed.py imports it."""

from lrpca.training.steps import step_losses

__all__ = ["step_losses"]
