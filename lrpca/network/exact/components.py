"""Finding the components that a residual still holds, and dropping those that fit no pattern."""

import math

import numpy as np
import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra.sampling import gaussian
from lrpca.core.data.observations import Observations
from lrpca.core.data.votes import mostly
from lrpca.core.residuals.spectral import pull_products, svd_with_host_values
from lrpca.kernels import Influence, Pair
from lrpca.kernels.reference import pull_and_weight, row_blocks
from lrpca.kernels.reference.quantiles import median
from lrpca.kernels.residuals import mean_influence
from lrpca.kernels.scalars import Scalar, at_least, beside, on_host, per_matrix, scalar
from lrpca.kernels.thin import qr
from lrpca.network.exact.statistics import sample_size

# Thresholding bends the residual, which adds false components up to this share of the largest.
WEAKEST = 0.3
# The ratio of two singular values at which the search stops, and leaves the rest for later.
CLEAR_GAP = 1.3
# A component must be this many times the largest that noise would give: if a rank was given, and
# if not. Nor can it be under this many roundings of an entry.
EXPECTED_MARGIN, MARGIN, RESOLVED = 1.02, 1.12, 2.0
# Subspace iteration: its first width, its spare vectors, its most rounds, and those of a stack.
FIRST_WIDTH, SPARE, _MOST_ROUNDS, _STACK_ROUNDS = 8, 3, 6, 3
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
    rank, votes = algebra.rank_of(factors), data.votes
    energy, weight = mean_influence(data.sample, factors, influence)
    lengths = (_met(data, k) * _unevenness(data, factors, influence, k) for k in (0, 1))
    edge = energy**0.5 * data.noise_gain * sum(length**0.5 for length in lengths)
    edge, size = on_host(edge, algebra.rms_scalar(factors))
    # Rounding errors are not quite noise, but make nothing that the factors could resolve.
    rounding = RESOLVED * torch.finfo(data.dtype).eps * size * (data.count * data.share) ** 0.5
    edge = at_least(edge * (EXPECTED_MARGIN if expected else MARGIN), rounding)

    # What lies in the span of either factor is the layers' to mend.
    bases = Pair(*(qr(f)[0] if rank else f for f in factors))
    pull, transposed_pull = pull_products(data, factors, influence)

    def beyond(basis: Tensor, vectors: Tensor) -> Tensor:
        return vectors - basis @ (basis.mT @ vectors) if rank else vectors

    def times(right: Tensor) -> Tensor:
        return beyond(bases.rows, pull(beyond(bases.cols, right)))

    def transpose_times(left: Tensor) -> Tensor:
        return beyond(bases.cols, transposed_pull(beyond(bases.rows, left)))

    widest = min(room + SPARE, min(data.shape) - rank)
    width = widest if expected else min(FIRST_WIDTH, widest)
    v, before, rounds = _first_guess(data, factors, influence, width), 0.0, 0
    # In a stack some matrix would always want another round, so all get the same number.
    at_once = _STACK_ROUNDS if data.stacked else 1
    while True:
        if (have := v.shape[-1]) < width:
            v = torch.cat([v, data.random_probes(width - have, seed=have)], -1)
        u, sigma, v = svd_with_host_values(times, transpose_times, v, at_once)
        values = sigma.detach().numpy()
        above = values > np.maximum(np.asarray(edge), WEAKEST * values[..., :1])
        counts = np.maximum(above.sum(-1, keepdims=True), int(rank == 0))
        rounds += 1
        if width < widest and np.median(counts) > width - SPARE:
            width, before = min(2 * width + SPARE, widest), 0.0
            continue
        if data.stacked or rounds >= _MOST_ROUNDS:
            break
        count = counts.item()
        doubtful = values[min(count, room - 1)]
        clear = count == room < width and values[count] < _PLAINLY_SMALLER * values[count - 1]
        well_started = rounds > 1 or (data.complete and width <= _GUESSED)
        if (clear and well_started) or doubtful < _STILL_GROWING * before:
            break
        before = doubtful
    counts = np.where((counts < room) | (not expected), _before_gap(values, counts), counts)
    if data.stacked:
        # A matrix goes along with the most if it has that many over the noise. A given rank must be
        # what nearly all find. If that was wrong for some, they will not stand, and start again.
        usual = np.bincount((counts := counts.clip(max=room)).ravel()).argmax()
        over = (values[:, usual - 1, None] > np.asarray(edge)) & (usual > 0)
        along = mostly(torch.from_numpy(counts == room)) if expected else over
        counts = np.where(along, usual, counts)
    count = votes.agree(torch.from_numpy(counts))
    sigma = beside(u, sigma[..., :count] / data.share) / weight
    return algebra.balanced(u[..., :count], sigma, v[..., :count])


def _met(data: Observations, side: int) -> Scalar:
    """The length of a line, as the average entry finds its own."""
    if data.complete:
        return data.shape[1 - side]
    counts = data.counts[side]
    return scalar(counts.square().sum(-1, keepdim=True) / counts.sum(-1, keepdim=True))


@torch.no_grad()
def _unevenness(data: Observations, factors: Pair, influence: Influence, side: int) -> Scalar:
    """The energy of the loudest row, or column, over the mean, beyond what chance would give.

    Noise that is louder in some lines has larger singular values than even noise has.
    """
    if algebra.rank_of(factors) == 0 or data.shape[1 - side] < FEWEST_SAMPLED:
        return 1.0
    lines = data.side_residuals(factors, _ENERGY_SAMPLE, side)
    limits = influence.threshold[side].maximum(median(influence.threshold[1 - side]))[..., None]
    influence = influence._replace(softness=per_matrix(influence.softness))
    sums, counts = lines.new_zeros(2, *lines.shape[:-1], dtype=torch.float64)
    for rows in row_blocks(lines):  # The sample of a narrow matrix is all of it.
        pull, _ = pull_and_weight(some := lines[..., rows, :], limits[..., rows, :], influence)
        sums[..., rows], counts[..., rows] = pull.double().square().sum(-1), (some == some).sum(-1)
    energy = sums / counts.clamp_min_(1)
    sure = (energy / (1 + STANDARD_ERRORS / counts.sqrt())).where(counts >= FEWEST_SAMPLED, 0.0)
    loudest = sure.amax(-1, keepdim=True) / energy.mean(-1, keepdim=True)
    return scalar(loudest.nan_to_num().clamp_min(1).to(lines.dtype))


@torch.no_grad()
def _first_guess(data: Observations, factors: Pair, influence: Influence, width: int) -> Tensor:
    """Right singular vectors of the rows that are sampled already, which saves two passes."""
    if data.stacked or not data.complete or width > _GUESSED:
        return data.nothing.cols
    limit = influence.threshold.cols[:, None] / 2
    sampled = data.side_residuals(factors, sample_size(1.0), 1).nan_to_num_()
    sampled = sampled.clamp_(-limit, limit)
    mixed = gaussian(sampled.shape[1], width, sampled)
    guess = qr(sampled @ (sampled.T @ (sampled @ mixed)))[0]
    return guess.add_(gaussian(len(guess), width, guess), alpha=_TRACE / math.sqrt(len(guess)))


def _before_gap(sigma: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Stop at the widest clear gap. What lies past it may be outliers, which a fit will expose."""
    width = sigma.shape[-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = np.where(np.arange(width) < counts, sigma / np.roll(sigma, -1, -1), 0.0)
    is_clear = (gaps.max(-1, keepdims=True) > CLEAR_GAP) & (counts < width)
    return np.where(is_clear, gaps.argmax(-1, keepdims=True) + 1, counts)


def most_rank(data: Observations, bound: int | None) -> int:
    """The rank that was given, or the largest that leaves two observations for each unknown."""
    if bound is not None:
        return bound
    half, count = sum(data.shape) / 2, data.count.min().item() if data.stacked else data.count
    return max(1, int(half - math.sqrt(half**2 - count / 2)))


def noise_edge(data: Observations, noise: Scalar) -> Scalar:
    """The largest singular value that noise of this size would give an estimate."""
    return noise * sum(math.sqrt(length) for length in data.shape) / data.share**0.5


def pruned(factors: Pair, least: float = 0.0, most: int | None = None) -> Pair:
    """The first component, and those of the first `most` with a singular value over `least`."""
    _, sigma, v = algebra.svd(Pair(*(factor.detach() for factor in factors)))
    keep = max(1, int((sigma[:most] > least).sum()))
    # A change of basis that autograd takes as fixed, since the product does not depend on it.
    right = v[:, :keep] * sigma[:keep].clamp_min(1e-30).sqrt()
    to_right = torch.linalg.pinv(factors.cols.detach()) @ right
    to_left = algebra.precondition(factors.cols.detach().T @ right, right)
    return Pair(factors.rows @ to_left, factors.cols @ to_right)
