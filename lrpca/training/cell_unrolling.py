"""The layers for real data on a problem, one by one, and their loss."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from lrpca.core.residuals.scores import OUTLIER_SCORE
from lrpca.network.covariance import CovarianceNetwork
from lrpca.network.covariance.layers import STEEPNESS, Belief
from lrpca.network.covariance.model import MOST_TAIL
from lrpca.training.plan import Loss, Stage, Unrolling
from lrpca.training.planted import PlantedProblem
from lrpca.training.problem import Learner, Problem

# A missed fault costs this many false alarms.
_MISS = 1.25
# The cross-entropy is taken for each fault, as if at least this share of the cells had one.
_FEWEST_FAULTS = 0.03
# Its logarithm is used, so that hopeless problems do not drown the rest. This is where it levels.
_EASY = 0.3


def unroll(network: Learner, problem: Problem) -> "Unrolling | CellUnrolling":
    if isinstance(network, CovarianceNetwork):
        assert isinstance(problem, PlantedProblem)
        return CellUnrolling(network, problem)
    return Unrolling(network, problem)


class CellUnrolling:
    """They learn both to repair cells and to flag them."""

    def __init__(self, network: CovarianceNetwork, problem: PlantedProblem) -> None:
        self.network, self.problem = network, problem
        self.values = problem.Y.to(next(network.parameters()).device)

    def losses(self, stage: Stage, loss: Loss) -> tuple[Tensor, list[Tensor]]:
        """As `Unrolling.losses`. Deeper layers weigh more, and placing learns with the tail."""
        network, problem = self.network, self.problem
        further = problem.further if stage.last > len(network.layers) else 0
        fitted = slice(len(self.values) - further)
        beliefs: list[Belief] = []
        for index in range(min(stage.last, len(network.layers) + MOST_TAIL) + 1):
            with torch.set_grad_enabled(torch.is_grad_enabled() and index >= stage.first):
                if index:
                    beliefs.append(network.layer(index - 1)(beliefs[-1], for_others=further > 0))
                else:
                    beliefs.append(network.init(self.values[fitted]))
        total, errors = self._loss(beliefs[stage.first :], fitted, loss)
        if further and (summary := beliefs[-1].summary) is not None:
            rest = slice(fitted.stop, None)
            model = network.placement.prepare(summary.detached())
            placed = list(network.placement.rounds(self.values[rest], model))
            total = total + self._loss(placed, rest, loss)[0]
        return total, errors

    def _loss(self, beliefs: list[Belief], rows: slice, loss: Loss) -> tuple[Tensor, list[Tensor]]:
        errors = [self.problem.cell_error(b.units.restored(b.expected), rows) for b in beliefs]
        terms = [
            loss([error]) + self._flagging(belief, rows) / 3
            for belief, error in zip(beliefs, errors, strict=True)
        ]
        terms = terms if loss.over == "all" else terms[-1:]
        weights = torch.arange(1.0, len(terms) + 1).square()
        return torch.stack(terms) @ weights / weights.sum(), errors

    def _flagging(self, belief: Belief, rows: slice) -> Tensor:
        """The cross-entropy of 1 − w, as the chance of a fault."""
        observed = belief.cells.observed
        faulty = observed * (self.values[rows] != self.problem.clean[rows].to(observed))
        odds = STEEPNESS * (belief.residual.abs() / (OUTLIER_SCORE * belief.scale) + 1e-3).log()
        total = (_MISS * faulty * softplus(-odds) + (observed - faulty) * softplus(odds)).sum()
        return (total / (faulty.sum() + _FEWEST_FAULTS * observed.sum() + 1) + _EASY).log().cpu()
