"""Finding the components that a residual still holds, and dropping those that fit no pattern."""

import math

import torch
from torch import Tensor

from lrpca.core import factors as algebra
from lrpca.core.observations import Observations
from lrpca.core.sampling import gaussian
from lrpca.core.spectral import subspace_svd
from lrpca.kernels import Influence, Pair
from lrpca.kernels.reference import pull_and_weight, row_blocks
from lrpca.kernels.residuals import mean_influence
from lrpca.kernels.thin import qr
from lrpca.network.adaptive.calibration import sample_size

# Thresholding bends the residual, which adds false components up to this share of the largest.
_WEAKEST = 0.3
_CLEAR_GAP = 1.3
_FIRST_WIDTH = 8
_SPARE = 3
_GUESSED = 16
_ENERGY_SAMPLE = 256
_MOST_ROUNDS = 6
_RESOLVED = 2.0


def new_components(
    data: Observations,
    factors: Pair,
    influence: Influence,
    room: int,
    expected: bool,
) -> Pair:
    """The leading components of the thresholded residual that noise would not produce.

    There may be a few more than there is `room` for. `expected` says that the caller gave the rank.
    """
    nothing = data.nothing
    energy, weight = mean_influence(data.sample, factors, influence)
    met = data.shape[::-1] if data.complete else [float(n @ n) / data.count for n in data.counts]
    sides = zip(met, _unevenness(data, factors, influence), strict=True)
    lengths = data.noise_gain * sum(math.sqrt(loud * n) for n, loud in sides)
    edge = math.sqrt(energy) * lengths * (1.02 if expected else 1.12)

    # Rounding errors are not quite noise, but make nothing that the factors could resolve.
    rounding = _RESOLVED * torch.finfo(data.dtype).eps * algebra.rms(factors)
    edge = max(edge, rounding * math.sqrt(data.count * data.share))

    # What lies in the span of either factor is the layers' to mend.
    bases = Pair(*(qr(f)[0] if f.shape[1] else f for f in factors))

    def beyond(basis: Tensor, vectors: Tensor) -> Tensor:
        return vectors - basis @ (basis.T @ vectors) if basis.shape[1] else vectors

    def times(right: Tensor) -> Tensor:
        probes = Pair(nothing.rows, beyond(bases.cols, right))
        return beyond(bases.rows, data.sweep(factors, influence, probes, nothing).pull.rows)

    def transpose_times(left: Tensor) -> Tensor:
        probes = Pair(beyond(bases.rows, left), nothing.cols)
        return beyond(bases.cols, data.sweep(factors, influence, probes, nothing).pull.cols)

    widest = min(room + _SPARE, min(data.shape) - algebra.rank_of(factors))
    width = widest if expected else min(_FIRST_WIDTH, widest)
    v, before, rounds = _first_guess(data, factors, influence, width), 0.0, 0
    while True:
        if v.shape[1] < width:
            v = torch.cat([v, gaussian(len(v), width - v.shape[1], v, seed=v.shape[1])], 1)
        u, sigma, v = subspace_svd(times, transpose_times, v, 1)
        values = sigma.tolist()
        count = sum(value > max(edge, _WEAKEST * values[0]) for value in values)
        count = max(count, int(algebra.rank_of(factors) == 0))
        rounds += 1
        if count > width - _SPARE and width < widest:
            width, before = min(2 * width + _SPARE, widest), 0.0
            continue
        doubtful = values[min(count, room - 1)]
        clear = count == room < width and values[count] < 0.4 * values[count - 1]
        well_started = rounds > 1 or (data.complete and width <= _GUESSED)
        if (clear and well_started) or doubtful < 1.05 * before or rounds >= _MOST_ROUNDS:
            break
        before = doubtful
    if count < room or not expected:
        count = _before_gap(values, count)
    sigma = sigma[:count] / (weight * data.share)
    return algebra.balanced(u[:, :count], sigma, v[:, :count])


@torch.no_grad()
def _unevenness(data: Observations, factors: Pair, influence: Influence) -> list[float]:
    """The energy of the loudest row, and column, over the mean, beyond what chance would give.

    Noise that is louder in some lines has larger singular values than even noise has.
    """
    if algebra.rank_of(factors) == 0:
        return [1.0, 1.0]
    found = []
    for side in (0, 1):
        lines = data.side_residuals(factors, _ENERGY_SAMPLE, side)
        limits = influence.threshold[side].maximum(influence.threshold[1 - side].median())[:, None]
        sums, counts = lines.new_zeros(2, len(lines), dtype=torch.float64)
        for rows in row_blocks(lines):  # The sample of a narrow matrix is all of it.
            pull, _ = pull_and_weight(lines[rows], limits[rows], influence)
            sums[rows], counts[rows] = pull.double().square().sum(1), (~lines[rows].isnan()).sum(1)
        energy = sums / counts.clamp_min_(1)
        sure = (energy / (1 + 7 / counts.sqrt())).where(counts >= 100, 0.0)
        found.append(max(1.0, (sure.max() / energy.mean()).item()))
    return found


@torch.no_grad()
def _first_guess(data: Observations, factors: Pair, influence: Influence, width: int) -> Tensor:
    """Right singular vectors from the rows that calibration has sampled, which saves two passes."""
    if not data.complete or width > _GUESSED:
        return data.nothing.cols
    limit = influence.threshold.cols[:, None] / 2
    sampled = data.side_residuals(factors, sample_size(1.0), 1).nan_to_num_()
    sampled = sampled.clamp_(-limit, limit)
    mixed = gaussian(sampled.shape[1], width, sampled)
    guess = qr(sampled @ (sampled.T @ (sampled @ mixed)))[0]
    # A trace of every direction lets later rounds find what those rows do not show.
    return guess.add_(gaussian(len(guess), width, guess), alpha=0.01 / math.sqrt(len(guess)))


def _before_gap(sigma: list[float], count: int) -> int:
    """Stop at the widest clear gap. What lies past it may be outliers, which a fit will expose."""
    if not 1 < count < len(sigma):
        return count
    gaps = [sigma[k] / sigma[k + 1] if sigma[k + 1] else math.inf for k in range(count)]
    return gaps.index(max(gaps)) + 1 if max(gaps) > _CLEAR_GAP else count


def most_rank(data: Observations, asked: int | None) -> int:
    """The rank asked for, or else the largest that leaves two observations for each unknown."""
    if asked is not None:
        return asked
    half = sum(data.shape) / 2
    return max(1, int(half - math.sqrt(half**2 - data.count / 2)))


def noise_edge(data: Observations, noise: float) -> float:
    """The largest singular value that noise of this size would give an estimate."""
    return noise * sum(math.sqrt(length) for length in data.shape) / math.sqrt(data.share)


def pruned(factors: Pair, least: float = 0.0, most: int | None = None) -> Pair:
    """The first component, and those of the first `most` with a singular value over `least`."""
    _, sigma, v = algebra.svd(Pair(*(factor.detach() for factor in factors)))
    keep = max(1, int((sigma[:most] > least).sum()))
    # A change of basis that autograd takes as fixed, since the product does not depend on it.
    right = v[:, :keep] * sigma[:keep].clamp_min(1e-30).sqrt()
    to_right = torch.linalg.pinv(factors.cols.detach()) @ right
    to_left = algebra.precondition(factors.cols.detach().T @ right, right)
    return Pair(factors.rows @ to_left, factors.cols @ to_right)
