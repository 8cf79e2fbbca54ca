"""One tile with no exact rank: from the learned layers' verdict to a prediction along all axes.

A few cells are hidden. `screen` gives each cell a prediction and a scale s, and rounds follow:

    fit       one covariance for each axis (`kronecker`), under a ridge that narrows
    fill      X = the posterior mean, given each cell's trust w
    predict   x̂ = the cell as all the others predict it
    trust     w = 1 / (1 + (|y − x̂| / 3.5 s)⁵), with s narrowed as the residuals narrow

They end when the hidden cells are predicted no better. Those cells then weigh x̂ against the
prediction of `wiener`, which allows for dense noise, and against that of the learned layers.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from lrpca.network.covariance import CovarianceNetwork
from lrpca.network.covariance.algebra import TINY
from lrpca.network.covariance.hidden import FEWEST_HIDDEN, cells_to_hide
from lrpca.network.covariance.layers import trust_in
from lrpca.tensor.faults import fibre_factor, genuine_share
from lrpca.tensor.kronecker import Fibres, Kronecker
from lrpca.tensor.modes import slice_sums
from lrpca.tensor.screening import screen
from lrpca.tensor.units import Working
from lrpca.tensor.wiener import Wiener

_MOST_ROUNDS = 5
# The rounds have settled when the error at the hidden cells falls by less than this share.
_SETTLED = 0.005
# The ridge starts this many times larger for each share of gaps, and the excess falls by this.
_FIRST_CAUTION, _NARROWING = 10.0, 0.3
# The share of its old trust that a cell keeps, or neighbours would take turns to be doubted.
_KEPT = 0.3
_HIDDEN_SHARE = 0.03
# Of the usual residual. With a smaller scale, as in a dead band, the layers' verdict stands.
_STILL = 0.01
# Weights of the predictions are tried in steps of one over this.
_WEIGHT_STEPS = 10
# A mean is taken as if over so many more cells, which are zero.
_PRIOR_CELLS = 2.0


class Judged(NamedTuple):
    expected: Tensor
    scale: Tensor
    hidden_errors: Tensor
    """The residuals that cells had while hidden. NaN at all other cells, and at outliers."""


def predict_tile(network: CovarianceNetwork, values: Tensor, counts: bool) -> Judged:
    """`values` is float32, of a size near 1, with NaN at its gaps, and not only there."""
    observed, given = (values == values).float(), values.nan_to_num()
    hidden = cells_to_hide([given.numel()], _HIDDEN_SHARE, given).view_as(given)
    shown, places = (~hidden).float(), (hidden * observed).flatten().nonzero()[:, 0]
    first, scale = screen(network, values, shown)
    scale = scale.clamp_min(TINY)
    genuine = genuine_share(given, first, scale, observed)
    trust = trust_in(given - first, scale, observed)
    usual = _typical(((given - first) / scale).take(places), trust.take(places))
    still = scale < _STILL * _typical(given - first, trust)

    def judged(expected: Tensor, trust: Tensor) -> tuple[Tensor, Tensor]:
        residual = given - first.where(still, expected)
        ratio = _typical(residual.take(places) / scale.take(places), trust.take(places)) / usual
        narrowed = scale * (ratio if len(places) >= FEWEST_HIDDEN else 1)
        narrowed *= fibre_factor(trust_in(residual, narrowed, genuine), genuine)
        return narrowed, trust_in(residual, narrowed, genuine)

    trust = judged(first, trust)[1]
    units = Working.of(given, first, trust, counts)
    target, screened = units.of_cells(given), units.of_cells(first)
    lost, gaps = _lost_fibres(observed), 1 - observed.mean().item()

    weights = trust * shown
    filled = _baseline(target, weights).lerp(screened, observed).lerp(target, weights)
    model, error = Kronecker.white(given), given.new_tensor(torch.inf)
    for count in range(_MOST_ROUNDS):
        model = model.refitted(filled, 1 + _FIRST_CAUTION * gaps * _NARROWING**count)
        filled, predicted = model.posterior(target, weights, filled, lost)
        trust = judged(units.restored(predicted), trust)[1].lerp(trust, _KEPT)
        before, error = error, _typical((target - predicted).take(places), trust.take(places))
        # Hidden cells say nothing of whole fibres, which settle later.
        if lost is None and error > (1 - _SETTLED) * before:
            break
        filled, weights = _reweighed(filled, target, predicted, weights, trust * shown)

    wiener = Wiener.fit(filled)
    guesses = [predicted, wiener.predict(filled, 1 - weights.mean().item()), screened]
    misses = torch.stack([(target - guess).take(places) for guess in guesses])
    at_gaps, at_cells = (_best_mixture(misses[:n] * trust.take(places)) for n in (2, 3))
    honest = units.restored(target.put(places, target.take(places) - at_cells @ misses))

    filled, weights = _reweighed(filled, target, predicted, weights, trust)
    filled, predicted = model.posterior(target, weights, filled, lost)
    guesses[:2] = predicted, wiener.predict(filled, 1 - weights.mean().item())
    mixed = _mixed(guesses, at_gaps).lerp(_mixed(guesses, at_cells), observed)
    expected = units.restored(mixed, model.variance(filled, lost) if counts and lost else None)
    scale, trust = judged(expected, trust)
    errors = (given - honest).where(hidden & (trust > 0.5) & ~still, torch.nan)
    return Judged(first.where(still, expected), scale, errors)


def _typical(values: Tensor, weights: Tensor) -> Tensor:
    return ((values.abs() * weights).sum() + TINY) / (weights.sum() + TINY)


def _baseline(values: Tensor, trust: Tensor) -> Tensor:
    """A first guess for the gaps: a mean for each slice, plus one for each fibre."""
    guess = torch.zeros_like(values)
    for total in (slice_sums, lambda x, axis: x.sum(axis, keepdim=True)):
        for axis in range(values.ndim):
            guess += total((values - guess) * trust, axis) / (total(trust, axis) + _PRIOR_CELLS)
    return guess


def _lost_fibres(observed: Tensor) -> Fibres | None:
    """The axis with the largest share of empty fibres, and those fibres."""
    empty = [observed.sum(axis) == 0 for axis in range(observed.ndim)]
    axis = max(range(observed.ndim), key=lambda axis: empty[axis].float().mean().item())
    return (axis, empty[axis].nonzero(as_tuple=True)) if empty[axis].any() else None


def _reweighed(
    filled: Tensor, given: Tensor, predicted: Tensor, old: Tensor, new: Tensor
) -> tuple[Tensor, Tensor]:
    """A cell is w y + (1 − w) x̂ at the posterior mean, so it moves with its trust."""
    return filled.addcmul(new - old, given - predicted), new


def _best_mixture(misses: Tensor) -> Tensor:
    """Weights of sum 1, none negative, under which the rows of `misses` add up to the least."""
    steps = itertools.product(range(_WEIGHT_STEPS, -1, -1), repeat=len(misses))
    tried = misses.new_tensor([each for each in steps if sum(each) == _WEIGHT_STEPS])
    return tried[((tried @ (misses @ misses.T)) * tried).sum(1).argmin()] / _WEIGHT_STEPS


def _mixed(guesses: list[Tensor], weights: Tensor) -> Tensor:
    return torch.stack(guesses[: len(weights)], -1) @ weights
