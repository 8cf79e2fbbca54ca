"""The covariance layers on a problem, one by one, and their loss."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import huber_loss, softplus

from lrpca.core.residuals.scores import OUTLIER_SCORE
from lrpca.network.covariance import CovarianceNetwork
from lrpca.network.covariance.algebra import constant, detached
from lrpca.network.covariance.evidence import Given
from lrpca.network.covariance.layers import STEEPNESS, Belief
from lrpca.network.covariance.loop import lags_in_use, movement
from lrpca.network.covariance.model import LEAST_TAIL, MOST_TAIL
from lrpca.network.covariance.units import as_columns
from lrpca.training.plan import Loss, Stage, Unrolling
from lrpca.training.planted import LARGE_ERROR, PlantedProblem
from lrpca.training.problem import Learner, Problem

# A missed fault costs this many false alarms.
_MISS = 1.25
# The cross-entropy is taken for each fault, as if at least this share of the cells had one.
_FEWEST_FAULTS = 0.03
# Its logarithm is used, so that hopeless problems do not drown the rest. This is where it levels.
_EASY = 0.3
# A `movement` of the tail after which a further layer would teach little that the last did not.
_NEARLY_SETTLED = 0.2
_CELLS = (-2, -1)


def unroll(network: Learner, problem: Problem) -> "Unrolling | CellUnrolling":
    if isinstance(network, CovarianceNetwork):
        assert isinstance(problem, PlantedProblem)
        return CellUnrolling(network, problem)
    return Unrolling(network, problem)


class CellUnrolling:
    """They learn both to repair cells and to flag them. A problem may have a leading batch axis.

    With `detach`, the gradient takes as given the lags, what the small networks are shown, and the
    system that fills in the doubted cells. Without it, the gradient is true, and costs more.
    """

    def __init__(
        self, network: CovarianceNetwork, problem: PlantedProblem, detach: bool = True
    ) -> None:
        self.network, self.further = network, problem.further
        device = next(network.parameters()).device
        self.values, self.clean = problem.Y.to(device), problem.clean.to(device)
        self.deviations = problem.deviations.to(device)[..., None, :]
        self.detach = detach

    def losses(self, stage: Stage, loss: Loss) -> tuple[Tensor, list[Tensor]]:
        """As `Unrolling.losses`. Deeper layers weigh more, and placing learns with the tail.

        While it learns, the tail stops once it has nearly settled.
        """
        network, learning = self.network, torch.is_grad_enabled()
        further = self.further if stage.last > len(network.layers) else 0
        fitted = slice(self.values.shape[-2] - further)
        with torch.set_grad_enabled(learning and stage.first == 0):
            beliefs = [network.init(self.values[..., fitted, :], self.detach)]
        for index in range(min(stage.last, len(network.layers) + MOST_TAIL)):
            with torch.set_grad_enabled(learning and index + 1 >= stage.first):
                beliefs.append(network.step(beliefs[-1], index, lags_in_use, further > 0))
            may_stop = learning and index + 1 >= max(len(network.layers) + LEAST_TAIL, stage.first)
            if may_stop and movement(beliefs[-1], beliefs[-2]).max() < _NEARLY_SETTLED:
                break
        total, errors = self._loss(beliefs[stage.first :], fitted, loss)
        if further and (summary := beliefs[-1].summary) is not None:
            rest = slice(fitted.stop, None)
            model = network.placement.prepare(detached(summary))
            placed = list(network.placement.rounds(self.values[..., rest, :], model, self.detach))
            total = total + self._loss(placed, rest, loss)[0]
        total, *errors = (x.view(self.values.shape[:-2]).cpu() for x in (total, *errors))
        return total, errors

    def _loss(self, beliefs: list[Belief], rows: slice, loss: Loss) -> tuple[Tensor, list[Tensor]]:
        parts = self.values[..., rows, :], self.clean[..., rows, :], self.deviations
        truth = _Truth.of(beliefs[0].given, *map(as_columns, parts))
        errors = torch.stack([truth.squared_error(belief) for belief in beliefs])
        scored = beliefs if loss.over == "all" else beliefs[-1:]
        flagging = (torch.stack([truth.flagging(belief) for belief in scored]) + _EASY).log()
        terms = loss([errors[-len(scored) :]]) + flagging / 3
        weights = constant([(k + 1) ** 2 for k in range(len(scored))], terms)
        return (weights / weights.sum()) @ terms, list(errors)


class _Truth(NamedTuple):
    """What each layer is scored against, laid out as the layers hold it."""

    slope: Tensor
    offset: Tensor
    """slope · x̂ + offset is the error in column deviations at a planted cell, and 0 elsewhere."""
    planted: Tensor
    """How many faults and gaps were planted."""
    cost: Tensor
    """Of a wrong verdict on each cell."""
    faulty_cost: Tensor
    """The same, but 0 at a sound cell."""

    @staticmethod
    def of(given: Given, values: Tensor, clean: Tensor, deviations: Tensor) -> "_Truth":
        observed, (centre, spread, *_) = given.cells.observed, given.units
        differs = values != clean
        planted, faulty = differs & (clean == clean), observed * differs
        slope, offset = (x.where(planted, 0) / deviations for x in (spread, centre - clean))
        faults = (faulty + _FEWEST_FAULTS * observed).sum(_CELLS, keepdim=True) + 1
        cost = observed.add(faulty, alpha=_MISS - 1) / faults
        return _Truth(slope, offset, planted.sum(_CELLS).clamp_min(1), cost, cost * faulty)

    def squared_error(self, belief: Belief) -> Tensor:
        """As `PlantedProblem.squared_error`."""
        errors = huber_loss(self.slope * belief.expected, -self.offset, "none", LARGE_ERROR)
        return 2 * errors.sum(_CELLS) / self.planted

    def flagging(self, belief: Belief) -> Tensor:
        """The cross-entropy of 1 − w, as the chance of a fault."""
        odds = STEEPNESS * ((belief.residual / belief.scale).abs() / OUTLIER_SCORE + 1e-3).log()
        return (self.cost * softplus(odds) - self.faulty_cost * odds).sum(_CELLS)
