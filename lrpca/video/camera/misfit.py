"""Warnings for the frames that the model does not fit, with the likely cause."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby

import cv2
import numpy as np

from lrpca.io.footage.frames import to_grey
from lrpca.io.footage.source import Source
from lrpca.video.camera.shots import Shot

_CELL = 4  # Pixels. Their mean leaves out noise and ripples.
_FLOOR = 0.01  # Of white. A scene with less contrast than this has nothing to explain.
_MOST_UNEXPLAINED = 0.4
_FEWEST_IN_A_ROW = 3  # Key frames. Fewer are a flash, or something that passed close by.
_MOST_NAMED = 5


def is_explained(
    image: np.ndarray, background: np.ndarray, unseen: np.ndarray, white: float
) -> bool:
    """Whether the typical residual is well under the typical contrast of the frame."""
    seen, expected = (
        cv2.blur(to_grey(x), (_CELL, _CELL))[::_CELL, ::_CELL][~unseen[::_CELL, ::_CELL]]
        for x in (image, background)
    )
    if not seen.size:
        return False
    contrast = np.abs(seen - np.median(seen)).mean() + _FLOOR * white
    return bool(np.median(np.abs(seen - expected)) < _MOST_UNEXPLAINED * contrast)


def warn_of_motion(source: Source, shots: Sequence[Shot]) -> None:
    """For a camera that was said to be fixed."""
    if moving := [shot.numbers for shot in shots if shot.moves]:
        source.warn(
            f"the camera moves in {_named(moving)}, so a fixed background does not fit them and "
            "their masks are unreliable; set the camera to auto or moving"
        )


def warn_of_misfit(source: Source, shots: Sequence[Shot], explained: Mapping[int, bool]) -> None:
    """`explained` says of each key frame, by its number, whether some scene accounts for it."""
    causes = {
        False: "the camera turns, or water, smoke or objects fill most of the picture",
        True: "the camera travels past near things, or moves too fast to follow",
    }
    for moves, cause in causes.items():
        spans = [
            span
            for shot in shots
            if shot.moves == moves
            for span in _unexplained_spans(shot.numbers, explained)
        ]
        if spans:
            source.warn(
                f"no steady background fits {_named(spans)}, so their masks and backgrounds are "
                f"less reliable; probably {cause}"
            )


def _unexplained_spans(numbers: range, explained: Mapping[int, bool]) -> Iterable[range]:
    keys = sorted(key for key in explained if key in numbers)
    for fits, group in groupby(keys, explained.get):
        run = list(group)
        if not fits and len(run) >= _FEWEST_IN_A_ROW:
            start = numbers.start if run[0] == keys[0] else run[0]
            yield range(start, numbers.stop if run[-1] == keys[-1] else run[-1] + 1)


def _named(spans: Sequence[range]) -> str:
    named = ", ".join(f"{span[0]} to {span[-1]}" for span in spans[:_MOST_NAMED])
    more = len(spans) - _MOST_NAMED
    return f"frames {named}" + (f" and {more} more stretches" if more > 0 else "")
