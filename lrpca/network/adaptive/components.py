"""Finding the components that a residual still holds, and dropping those that fit no pattern."""

import math

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra.sampling import gaussian
from lrpca.core.data.observations import Observations
from lrpca.core.residuals.spectral import subspace_svd
from lrpca.kernels import Influence, Pair
from lrpca.kernels.reference import pull_and_weight, row_blocks
from lrpca.kernels.residuals import mean_influence
from lrpca.kernels.thin import qr
from lrpca.network.adaptive.statistics import sample_size

# Thresholding bends the residual, which adds false components up to this share of the largest.
WEAKEST = 0.3
# The ratio of two singular values at which the search stops, and leaves the rest for later.
CLEAR_GAP = 1.3
# A component must be this many times the largest that noise would give: if a rank was given, and
# if not. Nor can it be under this many roundings of an entry.
EXPECTED_MARGIN, MARGIN, RESOLVED = 1.02, 1.12, 2.0
# Subspace iteration: its first width, the vectors that it keeps spare, and its most rounds.
FIRST_WIDTH, SPARE, _MOST_ROUNDS = 8, 3, 6
# It ends early if the next singular value is under this share of the last one wanted, or if the one
# in doubt has grown by less than this in a round.
_PLAINLY_SMALLER, _STILL_GROWING = 0.4, 1.05
# Up to this width it starts from a guess, which has this trace of every direction, so that later
# rounds can find what the guess does not show.
_GUESSED, _TRACE = 16, 0.01
# A line's energy is measured on this many entries, or at least on the fewest. It is lowered by so
# many standard errors, since the largest of many is taken.
_ENERGY_SAMPLE, FEWEST_SAMPLED, STANDARD_ERRORS = 256, 100, 7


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
    edge = math.sqrt(energy) * lengths * (EXPECTED_MARGIN if expected else MARGIN)

    # Rounding errors are not quite noise, but make nothing that the factors could resolve.
    rounding = RESOLVED * torch.finfo(data.dtype).eps * algebra.rms(factors)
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

    widest = min(room + SPARE, min(data.shape) - algebra.rank_of(factors))
    width = widest if expected else min(FIRST_WIDTH, widest)
    v, before, rounds = _first_guess(data, factors, influence, width), 0.0, 0
    while True:
        if v.shape[1] < width:
            v = torch.cat([v, gaussian(len(v), width - v.shape[1], v, seed=v.shape[1])], 1)
        u, sigma, v = subspace_svd(times, transpose_times, v, 1)
        values = sigma.tolist()
        count = sum(value > max(edge, WEAKEST * values[0]) for value in values)
        count = max(count, int(algebra.rank_of(factors) == 0))
        rounds += 1
        if count > width - SPARE and width < widest:
            width, before = min(2 * width + SPARE, widest), 0.0
            continue
        doubtful = values[min(count, room - 1)]
        clear = count == room < width and values[count] < _PLAINLY_SMALLER * values[count - 1]
        well_started = rounds > 1 or (data.complete and width <= _GUESSED)
        if (clear and well_started) or doubtful < _STILL_GROWING * before or rounds >= _MOST_ROUNDS:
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
        sure = (energy / (1 + STANDARD_ERRORS / counts.sqrt())).where(counts >= FEWEST_SAMPLED, 0.0)
        found.append(max(1.0, (sure.max() / energy.mean()).item()))
    return found


@torch.no_grad()
def _first_guess(data: Observations, factors: Pair, influence: Influence, width: int) -> Tensor:
    """Right singular vectors of the rows that are sampled already, which saves two passes."""
    if not data.complete or width > _GUESSED:
        return data.nothing.cols
    limit = influence.threshold.cols[:, None] / 2
    sampled = data.side_residuals(factors, sample_size(1.0), 1).nan_to_num_()
    sampled = sampled.clamp_(-limit, limit)
    mixed = gaussian(sampled.shape[1], width, sampled)
    guess = qr(sampled @ (sampled.T @ (sampled @ mixed)))[0]
    return guess.add_(gaussian(len(guess), width, guess), alpha=_TRACE / math.sqrt(len(guess)))


def _before_gap(sigma: list[float], count: int) -> int:
    """Stop at the widest clear gap. What lies past it may be outliers, which a fit will expose."""
    if not 1 < count < len(sigma):
        return count
    gaps = [sigma[k] / sigma[k + 1] if sigma[k + 1] else math.inf for k in range(count)]
    return gaps.index(max(gaps)) + 1 if max(gaps) > CLEAR_GAP else count


def most_rank(data: Observations, bound: int | None) -> int:
    """The rank that was given, or the largest that leaves two observations for each unknown."""
    if bound is not None:
        return bound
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
