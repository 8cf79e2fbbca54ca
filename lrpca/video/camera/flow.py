"""The optical flow that the camera's own motion does not explain.

Where parallax keeps frames from being registered, this still shows what moves by itself.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from lrpca.io.footage.frames import to_grey

_SAMPLES = 1500
_ROUNDS = 6
_FAINTEST = 0.08  # Pixels. Flow is not measured more finely than this.
_SMALLEST_SIDE = 24  # DIS needs a few patches across.


def own_motion(image: np.ndarray, neighbours: Sequence[np.ndarray]) -> np.ndarray | None:
    """3 × h × w evidence from the frames just before and after `image`.

    With f the flow to a neighbour, g the quadratic field that fits it best, and d = |f − g|:

    0. d over its median, which tells motion from the flow's own errors,
    1. d over its 99th percentile, which tells the main subject from lesser motions,
    2. (|f| − |g|) / (|f| + |g|), which is negative on a subject that the camera follows, and
       positive on near things that it passes.

    Each pixel takes the neighbour with the smaller d, since the other may not show it.
    """
    if not neighbours or min(image.shape[:2]) < _SMALLEST_SIDE:
        return None
    grey, *others = (to_grey(x) for x in (image, *neighbours))
    if grey.dtype != np.uint8:
        scale = 255 / max(float(grey.max()), 1.0)
        grey, *others = (cv2.convertScaleAbs(x, alpha=scale) for x in (grey, *others))
    finder = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    finder.setFinestScale(1)
    found = [_evidence(finder.calc(grey, other, None)) for other in others]  # type: ignore[call-overload]
    return np.where(found[0][0] < found[-1][0], found[0], found[-1])


def _evidence(flow: np.ndarray) -> np.ndarray:
    cameras = _quadratic_fit(flow)
    apart, speed, usual = (cv2.magnitude(*cv2.split(x)) for x in (flow - cameras, flow, cameras))
    median, top = np.quantile(apart[::3, ::3], [0.5, 0.99])
    error = median + _FAINTEST
    gain = (speed - usual) / (speed + usual + 4 * error)
    return np.stack([apart / error, apart / (top + error), gain]).astype(np.float32)


def _quadratic_fit(flow: np.ndarray) -> np.ndarray:
    """By least squares with Cauchy weights. A plane seen by a moving camera has such a flow."""
    height, width = flow.shape[:2]
    y, x = np.meshgrid(*(np.linspace(-1, 1, n, dtype="f4") for n in (height, width)), indexing="ij")
    terms = np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], axis=-1)
    step = max(1, int((x.size / _SAMPLES) ** 0.5))
    design, values = terms[::step, ::step].reshape(-1, 6), flow[::step, ::step].reshape(-1, 2)
    misses = values - np.median(values, axis=0)
    for _ in range(_ROUNDS):
        squares = np.square(misses).sum(axis=1, keepdims=True)
        weighted = design / np.square(1 + squares / (3 * np.median(squares) + 1e-4))
        amounts = np.linalg.solve(weighted.T @ design + 1e-4 * np.eye(6), weighted.T @ values)
        misses = values - design @ amounts
    return (terms.reshape(-1, 6) @ amounts.astype(np.float32)).reshape(flow.shape)
