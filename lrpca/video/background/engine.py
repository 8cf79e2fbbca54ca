"""The low-rank fit: how the background changes from key frame to key frame."""

import numbers
import warnings
from collections.abc import Sequence
from time import perf_counter
from typing import Any, NamedTuple, get_args

import numpy as np
import torch

from lrpca.api import METHODS, decompose
from lrpca.core.devices import require_device
from lrpca.core.errors import ConvergenceWarning, hushed
from lrpca.core.fit import Status
from lrpca.core.result import Result
from lrpca.core.solver import Solver
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.checkpoint import load_pretrained
from lrpca.network.unfolded import UnfoldedNetwork
from lrpca.solvers import SOLVERS
from lrpca.video.objects.detector import Detector

DEFAULT_CHECKPOINT, MASK_CHECKPOINT = "default", "video"
_MOST_RANK = 6
_FRAMES_A_COMPONENT = 5
_FAINTEST = 6.0  # Steps. A component that never shows this much is not worth its cost.
_STRONGEST = 5.0  # Caps a column of the course, so that the ridge never vanishes beside it.
_RULING_SHARE = 0.5
_STAND_IN_SHARE = 0.2
_MOST_LAYERS = 50  # Later ones only move what is too faint to see.


class FitReport(NamedTuple):
    """What `decompose` said of the last fit to a window of frames."""

    status: str
    rank: int
    n_iter: int
    backend: str
    seconds: float

    @classmethod
    def overall(cls, reports: Sequence["FitReport"]) -> "FitReport":
        """The worst status, the largest rank and count, and the total time."""
        statuses, ranks, counts, backends, seconds = zip(*reports, strict=True)
        worst = max(statuses, key=get_args(Status).index)
        return cls(worst, max(ranks), max(counts), backends[0], sum(seconds))


class Engine:
    """Calls `decompose` with the user's choice of rank, method and device."""

    def __init__(
        self,
        rank: int | None = None,
        method: str | Solver[Any] | None = None,
        device: str | torch.device | None = None,
    ) -> None:
        if rank is not None and not (isinstance(rank, numbers.Integral) and rank >= 1):
            raise ValueError(f"rank must be a whole number, at least 1, not {rank!r}")
        if isinstance(method, torch.nn.Module) and not isinstance(method, Solver):
            raise ValueError(
                f"video needs one of lrpca's networks or solvers, and {type(method).__name__} is a "
                "plain module; use it on matrices, with lrpca.decompose"
            )
        if not (method is None or isinstance(method, Solver) or method in METHODS):
            raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
        self._rank, self._device = rank, None if device is None else require_device(device)
        self._method = load_pretrained(DEFAULT_CHECKPOINT) if method in (None, "lrpca") else method
        masks = getattr(self._method, "masks", None) or load_pretrained(MASK_CHECKPOINT).masks
        if isinstance(self._method, AdaptiveNetwork):
            # A cell's neighbours would explain a moving object away.
            self._method = self._method.exact_only()
        self.detector = Detector(masks, self._device)

    def fit(
        self, values: np.ndarray, clear: np.ndarray, expected: np.ndarray
    ) -> tuple[np.ndarray, FitReport]:
        """The factor over time (T × r) of `values` (T × n), where they are `clear` of objects.

        Its columns are orthogonal. The first is the overall brightness, with unit mean square, and
        the rest are as large as they are clear of the noise, so that one ridge suits them all.
        `expected` stands in for some of the rest, or for all of it if the method takes no mask.
        """
        started, frames = perf_counter(), len(values)
        if self._rank is not None and self._rank > frames:
            raise ValueError(f"rank {self._rank} is more than the {frames} frames fitted; lower it")
        rank = self._rank or max(1, min(_MOST_RANK, frames // _FRAMES_A_COMPONENT))
        rng = np.random.default_rng(0)
        # A few stand-ins pin down the pixels that were covered for as long as some light lasted.
        observed = clear | (rng.random(clear.shape) < _STAND_IN_SHARE)
        observed |= observed.sum(axis=0) < 2 * rank
        observed[observed.sum(axis=1) < 2 * rank] = True
        values = np.where(clear, values, expected)
        # Codecs repeat pixels exactly, and the fit would take that for data without any noise.
        dither = rng.standard_normal(values.shape, np.float32)
        result = self._decompose(values + dither, observed, rank)
        left, right, noise = result.left, result.right, result.noise
        if result.rank < rank:
            missed = np.where(clear, values - right @ left.T, 0)
            energies, directions = np.linalg.eigh(missed @ missed.T)
            # Objects are masked, so a pattern that rules the residual is light, not outliers.
            if energies[-1] > _RULING_SHARE * energies.sum():
                left = np.hstack([left, missed.T @ directions[:, -1:]])
                right = np.hstack([right, directions[:, -1:]])
                noise = min(noise, (energies[:-1].clip(0).sum() / missed.size) ** 0.5)
        if result.status == "diverged":
            message = "the background fit diverged; try the default method, or a lower rank"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        course = self._course(left, right, max(noise, 1.0))
        seconds = perf_counter() - started
        return course, FitReport(result.status, result.rank, result.n_iter, result.backend, seconds)

    def _decompose(self, values: np.ndarray, observed: np.ndarray, rank: int) -> Result:
        solver = SOLVERS.get(self._method) if isinstance(self._method, str) else self._method
        learned = solver is None or isinstance(solver, UnfoldedNetwork)
        with hushed():  # The report carries the status.
            return decompose(
                values.T,
                min(rank, *values.shape),
                method=self._method,
                mask=observed.T if solver is None or solver.takes_missing else None,
                max_iter=_MOST_LAYERS if learned else None,
                device=self._device,
            )

    def _course(self, left: np.ndarray, right: np.ndarray, noise: float) -> np.ndarray:
        frames = len(right)
        if not (left.any() and right.any()):
            return np.ones((frames, 1), np.float32)
        product = right.astype(np.float64) @ np.linalg.qr(left.astype(np.float64)).R.T
        course, strengths, _ = np.linalg.svd(product, full_matrices=False)
        course *= np.copysign(frames**0.5, course.sum(axis=0))
        pictures = left @ (right.T @ course) / frames
        peaks = np.quantile(np.abs(pictures), 0.99, axis=0) * np.abs(course).max(axis=0)
        amplitudes = strengths / (frames * len(left)) ** 0.5
        course[:, 1:] *= np.minimum(amplitudes[1:] / (2 * noise), _STRONGEST)
        if self._rank is None:
            peaks[0] = np.inf
            course = course[:, peaks > max(_FAINTEST, 3 * noise)]
        return np.ascontiguousarray(course, np.float32)
