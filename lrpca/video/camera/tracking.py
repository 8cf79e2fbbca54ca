"""How the camera moved between two pictures, and how alike they then are.

Both are given as textures, which are 8-bit grey pictures with the light taken out.
"""

import cv2
import numpy as np

from lrpca.io.footage.frames import to_grey

_CORNERS = 150
FEWEST_CORNERS = 10
_AGREEMENT = 1.0  # Pixels within which a corner agrees with a motion.
_FAINTEST_CORNER = 0.003  # Of the strongest. Low, or a patterned subject would have them all.
_WIDE_SPREAD = 0.35  # Of the picture. Corners on less of it cannot pin down a perspective.
_LEAST_SPREAD = 0.08
_MOST_STRETCH = 1.5


def texture(image: np.ndarray) -> np.ndarray:
    """The image with its local brightness and contrast taken out, so that light does not matter."""
    grey = to_grey(image).astype(np.float32)
    detail = grey - cv2.blur(grey, (25, 25))
    contrast = cv2.blur(np.abs(detail), (25, 25))
    contrast += 0.3 * cv2.mean(contrast)[0] + 1e-6 * np.abs(grey).max() + 1e-20
    return cv2.convertScaleAbs(np.maximum(detail / contrast, -3.2), alpha=40, beta=128)


def corners(picture: np.ndarray, quality: float = _FAINTEST_CORNER) -> np.ndarray:
    """n × 1 × 2 places, spread evenly over a texture."""
    spacing = max(3.0, 0.7 * (picture.size / _CORNERS) ** 0.5)
    found = cv2.goodFeaturesToTrack(picture, _CORNERS, quality, spacing)
    return np.empty((0, 1, 2), np.float32) if found is None else found


def matches(
    before: np.ndarray, after: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those of `places` that can be followed from one texture to the other, and where they end."""
    if not len(places):
        return places[:, 0], places[:, 0]
    moved, found, _ = cv2.calcOpticalFlowPyrLK(
        before, after, places, places.copy(), winSize=(15, 15)
    )
    return places[found == 1], moved[found == 1]


def follow(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The 3 × 3 matrix that takes most of `before` to `after`, or the identity if none does."""
    starts, ends = matches(before, after, corners(before))
    if len(starts) < FEWEST_CORNERS:
        return np.eye(3)
    motion, agree = cv2.findHomography(starts, ends, cv2.RANSAC, _AGREEMENT, maxIters=300)
    if motion is None or spread(starts[agree[:, 0] > 0]) < _WIDE_SPREAD * before.size:
        motion, agree = cv2.estimateAffinePartial2D(starts, ends, ransacReprojThreshold=_AGREEMENT)
        if motion is None or spread(starts[agree[:, 0] > 0]) < _LEAST_SPREAD * before.size:
            return np.eye(3)
        motion = np.vstack([motion, [0, 0, 1]])
    stretches = np.linalg.svd(motion[:2, :2], compute_uv=False)
    return motion if 1 / _MOST_STRETCH < stretches[1] <= stretches[0] < _MOST_STRETCH else np.eye(3)


def spread(places: np.ndarray) -> float:
    """The area that corners span, or 0 if they are too few to be more than chance."""
    return cv2.contourArea(cv2.convexHull(places)) if len(places) >= FEWEST_CORNERS else 0.0


def likeness(before: np.ndarray, after: np.ndarray, motion: np.ndarray | None = None) -> float:
    """The correlation of two textures where they overlap, once `before` is moved by `motion`."""
    if motion is not None:
        size = after.shape[::-1]
        before = cv2.warpPerspective(np.maximum(before, 1), motion, size, flags=cv2.INTER_NEAREST)
        before, after = before[before > 0], after[before > 0]
    first, second = (x.ravel() - np.float32(128) for x in (before, after))
    return float(first @ second / (np.sqrt(first @ first) * np.sqrt(second @ second) + 1))


def outline(motion: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """4 × 2: where `motion` takes the corners of a picture of this width and height."""
    box = np.array([[[0, 0], [size[0], 0], size, [0, size[1]]]], np.float64)
    return cv2.perspectiveTransform(box, motion)[0]


def travel(motion: np.ndarray, size: tuple[int, int]) -> float:
    """How far `motion` takes the corners of a picture on average, as a share of its longer side."""
    moves = outline(motion, size) - outline(np.eye(3), size)
    return float(np.linalg.norm(moves, axis=1).mean() / max(size))
