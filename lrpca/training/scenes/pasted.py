"""Films from a user's unlabelled clips, with generated objects pasted in."""

import threading
import warnings
from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np

from lrpca.io.footage.frames import Clip
from lrpca.training.scenes.examples import examples
from lrpca.training.scenes.film import GeneratedFilm, PastedFilm
from lrpca.training.scenes.library import SIZE, Library
from lrpca.training.video import find_videos
from lrpca.video.objects.regions import grown, with_core
from lrpca.video.separation import separate
from lrpca.video.workspace.canvas import Canvas

_FRAMES_A_CLIP = 48
_HELD_OUT_FILMS = 0.25  # For each film that is trained on.
# Sensitivities. A likely object with a sure core may be real, and counts neither way. The rest is
# taken for background, so that the shipped layer's false alarms can be unlearned.
_SURE, _LIKELY = 0.4, 1.5
_FRINGE = 4  # Pixels.
_GENERATED_EVERY = 3  # Films. Without these, the layer forgets what the clips do not show.


class PastedFilms(Library):
    """Each film is a crop of one of the videos under `root`, which come from fixed cameras."""

    def __init__(self, root: str, hold_out: Sequence[str], count: int, cache: str) -> None:
        groups = find_videos(Path(str(root)).expanduser(), hold_out)
        self._training, self._held_out = ([*filter(_is_readable, group)] for group in groups)
        if not self._training:
            raise ValueError(f"no video in {root} could be used; see the warnings above")
        identity = [
            [(path.resolve(), path.stat().st_size, path.stat().st_mtime_ns) for path in group]
            for group in groups
        ]
        super().__init__(count, cache, (identity, count), _HELD_OUT_FILMS * bool(self._held_out))
        self._lock = threading.Lock()
        self._last: dict[Path, tuple[np.ndarray, np.ndarray]] = {}

    def make(self, rng: np.random.Generator, number: int) -> np.ndarray:
        if number < self.count and number % _GENERATED_EVERY == _GENERATED_EVERY - 1:
            return examples(rng, GeneratedFilm(rng, SIZE))
        if number < self.count:
            video = self._training[number * len(self._training) // self.count]
        else:
            share = (number - self.count) / (self.total - self.count)
            video = self._held_out[int(share * len(self._held_out))]
        with self._lock:  # Films are made in order, so each video is read about once.
            self._last = {video: self._last.get(video) or _sampled(video)}
            frames, occupied = self._last[video]
        left, top = rng.integers(np.array(frames.shape[2:0:-1]) - SIZE + 1)
        box = np.s_[:, top : top + SIZE[1], left : left + SIZE[0]]
        return examples(rng, PastedFilm(rng, frames[box], occupied[box]))


def _is_readable(video: Path) -> bool:
    try:
        if len(list(Clip(video, end=2))) == 2:
            return True
    except ValueError:
        pass
    warnings.warn(f"{video} has no two readable frames, and is left out", stacklevel=2)
    return False


def _sampled(video: Path) -> tuple[np.ndarray, np.ndarray]:
    """Frames from all through a video, at the size that masks are found at, and their objects."""
    clip = Clip(video)
    wanted = {1, *clip.numbers[:: 1 + len(clip.numbers) // _FRAMES_A_CLIP]}
    canvas, frames = None, []
    for frame in clip.read(wanted):
        canvas = canvas or Canvas.of([frame.pixels])
        size = np.ceil(np.array(canvas.size) * max(1, *np.divide(SIZE, canvas.size))).astype(int)
        image = cv2.resize(canvas.working(frame.pixels), size.tolist())
        frames.append(cv2.convertScaleAbs(image, alpha=255 / canvas.white))
    sure, likely = (
        [frame.mask for frame in separate(frames, camera="fixed", sensitivity=sensitivity)]
        for sensitivity in (_SURE, _LIKELY)
    )
    occupied = [grown(with_core(*pair), _FRINGE) for pair in zip(likely, sure, strict=True)]
    return np.stack(frames), np.stack(occupied)
