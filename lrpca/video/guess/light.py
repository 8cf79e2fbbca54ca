"""Smooth changes of light, told from objects, on a coarse grid of cells."""

import cv2
import numpy as np

CELLS = (24, 18)
_SPAN = 7  # Cells. A sharply bounded change much smaller than this is an object.
# All in units of log gain.
_EVEN = 0.1
_BEND = 0.04
_FARTHEST = 1.0
_VISIBLE = 0.06

_FEWEST_FRAMES = 4
_TONES = 16


def overall_light(ratio: np.ndarray) -> np.ndarray:
    """The log gain of each colour, from the log `ratio` of a frame to the background."""
    gain, even = _cells(ratio)
    return _middle(gain[even])


def local_light(ratio: np.ndarray) -> np.ndarray:
    """The same for each cell."""
    gain, even = _cells(ratio)
    overall = _middle(gain[even])
    gain -= overall
    even &= np.abs(gain[..., 1]) < _FARTHEST
    # OpenCV's wide median filter takes only bytes.
    steps = np.rint(np.where(even[..., None], gain, 0) * 120 + 128).clip(0, 255).astype(np.uint8)
    broad = (cv2.medianBlur(steps, _SPAN) - np.float32(128)) / 120

    # A pool of light, however small, joins the rest of the picture without an edge.
    gentle = even & (np.abs(gain - cv2.blur(gain, (3, 3)))[..., 1] < _BEND)
    _, labels = cv2.connectedComponents(gentle.view(np.uint8), connectivity=4)
    joined = gentle & (labels == np.bincount(labels[gentle], minlength=1).argmax())
    return overall + np.where(joined[..., None], gain, broad)


def exposures(logs: np.ndarray) -> list[np.ndarray]:
    """Groups of frames, by index, within which light acts as a gain. Mostly there is one.

    A change of exposure or lamps may also bend the tone curve, or burn out the highlights.
    """
    levels = logs.mean(axis=(1, 2, 3))
    bright = levels > np.quantile(levels, [0.05, 0.95]).mean()
    groups = [np.flatnonzero(~bright), np.flatnonzero(bright)]
    if min(map(len, groups)) >= _FEWEST_FRAMES:
        before, after = (
            np.median(logs[group[:: 1 + len(group) // 12]], axis=0) for group in groups
        )
        toned = np.dstack([_toned(before[..., c], after[..., c]) for c in range(3)])
        if _unexplained(after - toned) < 0.7 * _unexplained(after - before) - 0.003:
            return groups
    return [np.arange(len(logs))]


def _toned(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """`before`, through the curve that brings it closest to `after`."""
    bands = np.array_split(before.argsort(axis=None), _TONES)
    old, new = (np.array([_middle(x.ravel()[band]) for band in bands]) for x in (before, after))
    return (before + np.interp(before, old, new - old)).astype(np.float32)


def _unexplained(ratio: np.ndarray) -> float:
    """The share of the picture in which `ratio` is not smooth light."""
    light = cv2.resize(local_light(ratio), (ratio.shape[1], ratio.shape[0]))
    return float(np.mean(np.abs(ratio - light) > _VISIBLE))


def _cells(ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's mean, and whether it is even: light keeps the texture, an object does not."""
    mean = cv2.resize(ratio, CELLS, interpolation=cv2.INTER_AREA)
    square = cv2.resize(ratio * ratio, CELLS, interpolation=cv2.INTER_AREA)
    spread = (square - mean * mean) @ np.full(3, 1 / 3, np.float32)
    return mean, spread <= max(_EVEN**2, np.sort(spread, axis=None)[spread.size // 8])


def _middle(values: np.ndarray) -> np.ndarray:
    return np.sort(values, axis=0)[len(values) // 2]
