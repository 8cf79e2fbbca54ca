"""Frames brought into one view, the scene's, in which their background is low rank.

A pose is the 3 × 3 matrix that takes a point of the scene to its place in a frame, or None for a
frame that has not moved. A fixed camera's scene has the size of a frame, and only shake is taken
out. A moving camera's scene is as large as all that it saw.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from lrpca.video.camera import tracking
from lrpca.video.guess.first import seen_median
from lrpca.video.workspace.parallel import in_parallel

Pose = np.ndarray | None
Size = tuple[int, int]

_TRIAL_FRAMES = 10
_AGREEMENT = 0.6  # Pixels within which a corner agrees with a shake.
_SMALLEST_MOVE = 0.15  # Pixels. Resampling costs more accuracy than a smaller move does.
_LARGEST_MOVE = 0.12  # Of the longer side.
_WIDEST_SCENE = 1.0  # Frames beyond each side of the middle one.
_LARGEST_CORRECTION = 0.06  # Of the longer side. Tracking drifts by less within a window.


class ShakeFinder:
    """Finds a frame's shift, turn and zoom by following corners of the scene into it."""

    def __init__(self, scene: np.ndarray) -> None:
        self._scene = tracking.texture(scene)
        self._corners = tracking.corners(self._scene, quality=0.02)

    def pose(self, image: np.ndarray) -> Pose:
        before, after = tracking.matches(self._scene, tracking.texture(image), self._corners)
        if len(before) < tracking.FEWEST_CORNERS:
            return None
        pose, _ = cv2.estimateAffinePartial2D(before, after, ransacReprojThreshold=_AGREEMENT)
        if pose is None:
            return None
        placed = before @ pose[:, :2].T + pose[:, 2]
        error, error_if_still = (np.linalg.norm(after - to, axis=1) for to in (placed, before))
        agree = error < _AGREEMENT
        # An object or a swaying tree moves a part of the picture; the camera moves all of it.
        if agree.sum() < 0.3 * len(self._corners):
            return None
        if tracking.spread(before[agree]) < 0.2 * self._scene.size:
            return None
        if np.quantile(error, 0.3) > 0.6 * np.quantile(error_if_still, 0.3):
            return None
        move = np.linalg.norm(placed - before, axis=1).max()
        is_shake = _SMALLEST_MOVE < move < _LARGEST_MOVE * max(self._scene.shape)
        return np.vstack([pose, [0, 0, 1]]) if is_shake else None


def find_shakes(images: np.ndarray) -> list[Pose]:
    """The pose of each image, in a scene that lies where the camera mostly points."""
    finder, size = ShakeFinder(images[len(images) // 2]), size_of(images[0])
    some = images[:: max(1, len(images) // _TRIAL_FRAMES)]
    found = [finder.pose(image) for image in some]
    if all(pose is None for pose in found):
        return [None] * len(images)
    poses = np.array([np.eye(3) if pose is None else pose for pose in found])
    poses = poses @ np.linalg.inv(np.median(poses, axis=0))
    steady = [to_scene(image, pose, size) for image, pose in zip(some, poses, strict=True)]
    finder = ShakeFinder(np.median(steady, axis=0).astype(np.float32))
    return list(in_parallel(finder.pose, zip(images)))


def in_one_scene(poses: np.ndarray, size: Size) -> tuple[np.ndarray, Size]:
    """`poses` from one frame's view, changed to a scene that holds all the frames, and its size."""
    reached = np.concatenate([tracking.outline(np.linalg.pinv(pose), size) for pose in poses])
    margin = _WIDEST_SCENE * np.array(size)
    reached = np.nan_to_num(reached).clip(-margin, size + margin)
    low, high = np.floor(reached.min(axis=0)), np.ceil(reached.max(axis=0))
    width, height = (high - low).astype(int).tolist()
    return poses @ [[1, 0, low[0]], [0, 1, low[1]], [0, 0, 1]], (width, height)


def registered(images: np.ndarray, poses: Sequence[np.ndarray], extent: Size) -> list[Pose]:
    """`poses` that were tracked from frame to frame, without the drift of that."""
    step = max(1, len(images) // _TRIAL_FRAMES)
    pairs = list(zip(images, poses, strict=True))
    some = [*pairs[:-1:step], pairs[-1]]
    steady = np.stack([to_scene(image, pose, extent) for image, pose in some])
    unseen = np.stack([unseen_in_scene(pose, size_of(image), extent) for image, pose in some])
    scene = seen_median(steady, unseen)
    return list(in_parallel(lambda image, pose: corrected(pose, scene, image), pairs))


def corrected(pose: np.ndarray, scene: np.ndarray, image: np.ndarray) -> np.ndarray:
    """A pose that is nearly right, made to fit `image` to the picture of the `scene`."""
    size = size_of(image)
    expected, seen = tracking.texture(to_frame(scene, pose, size)), tracking.texture(image)
    error = tracking.follow(expected, seen)
    if tracking.travel(error, size) > _LARGEST_CORRECTION:
        return pose
    gain = tracking.likeness(expected, seen, error) - tracking.likeness(expected, seen)
    return error @ pose if gain > -0.05 else pose


def size_of(image: np.ndarray) -> Size:
    return image.shape[1], image.shape[0]


def to_scene(
    image: np.ndarray, pose: Pose, extent: Size, interpolation: int = cv2.INTER_CUBIC
) -> np.ndarray:
    return _warp(image, pose, extent, interpolation | cv2.WARP_INVERSE_MAP)


def to_frame(
    image: np.ndarray, pose: Pose, size: Size, interpolation: int = cv2.INTER_CUBIC
) -> np.ndarray:
    return _warp(image, pose, size, interpolation)


def unseen_in_scene(pose: Pose, size: Size, extent: Size) -> np.ndarray:
    """The pixels of the scene that a frame of this `size` does not show."""
    if pose is None:
        return np.zeros(extent[::-1], bool)
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpPerspective(np.full(size[::-1], 255, np.uint8), pose, extent, flags=flags) < 192


def unseen_in_frame(pose: np.ndarray, size: Size, extent: Size) -> np.ndarray:
    """The pixels of a frame that lie outside the scene."""
    return unseen_in_scene(np.linalg.pinv(pose), extent, size)


def rescaled(pose: np.ndarray, size: Size, new_size: Size) -> np.ndarray:
    """The same pose, or a stack of them, for copies of the images at another size."""
    across, down = new_size[0] / size[0], new_size[1] / size[1]
    enlarge = np.array([[across, 0, (across - 1) / 2], [0, down, (down - 1) / 2], [0, 0, 1]])
    return enlarge @ pose @ np.linalg.inv(enlarge)


def _warp(image: np.ndarray, pose: Pose, size: Size, flags: int) -> np.ndarray:
    if pose is None:
        return image
    warped = cv2.warpPerspective(image, pose, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)
    return warped.reshape(*size[::-1], *image.shape[2:])
