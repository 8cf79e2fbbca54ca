"""The problems of one training step, through the layers of one of our networks."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lrpca.training.cell_unrolling import unroll
from lrpca.training.plan import Loss, Stage
from lrpca.training.problem import Learner, Problem


def step_losses(
    network: Learner, problems: Sequence[Problem], stage: Stage, loss: Loss
) -> tuple[Tensor, Tensor]:
    """The loss of each problem and its squared error at the last layer, in no set order."""
    found = [unroll(network, problem).losses(stage, loss) for problem in problems]
    last_errors = torch.stack([errors[-1] for _, errors in found]).detach()
    return torch.stack([own for own, _ in found]), last_errors
