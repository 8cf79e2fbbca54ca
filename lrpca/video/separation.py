"""`separate`: the background and the moving objects of a whole clip."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import torch

from lrpca.core.solver import Solver
from lrpca.io.footage.frames import Clip, Footage
from lrpca.io.footage.source import Frame
from lrpca.io.results import result_folder
from lrpca.video import CAMERAS, SEPARATING
from lrpca.video.background.engine import Engine, FitReport
from lrpca.video.background.scene import Scene
from lrpca.video.camera.misfit import warn_of_misfit, warn_of_motion
from lrpca.video.camera.shots import Shot, find_shots
from lrpca.video.fit import fit_scene
from lrpca.video.frame import SeparatedFrame
from lrpca.video.objects.detector import check_sensitivity
from lrpca.video.outputs import output_names, write_outputs
from lrpca.video.windows import Windows
from lrpca.video.workspace.parallel import in_background, in_parallel


def separate(
    footage: Footage,
    rank: int | None = None,
    *,
    camera: str = "auto",
    method: str | Solver[Any] | None = None,
    device: str | torch.device | None = None,
    sensitivity: float = 1.0,
    scale: float = 1.0,
    start: int = 0,
    end: int | None = None,
) -> "Separation":
    """Split footage into background and moving objects.

    Nothing is computed until the result is iterated over or saved, and memory does not grow with
    the length of the clip.

    Args:
        footage: A video, a folder of images, a TIFF stack, or an array or list of frames, each
            H × W grey or H × W × 3 RGB.
        rank: The rank of the background. By default it is found.
        camera: "fixed", "moving", or "auto" to tell which it is between each two cuts.
        method: As for `decompose`. The default is a shipped network.
        device: Where the low-rank fit and the mask layer run.
        sensitivity: Above 1 finds fainter objects, and below 1 raises fewer false alarms.
        scale: Resizes the frames first; 0.5 halves each side.
        start: The first frame to use, counted from 0.
        end: The frame to stop before.

    Returns:
        An object to iterate over for the separated frames, or to `save`.
    """
    check_sensitivity(sensitivity)
    if camera not in CAMERAS:
        raise ValueError(f"unknown camera {camera!r}; choose from {', '.join(CAMERAS)}")
    engine = Engine(rank, method, device)
    return Separation(Clip(footage, scale=scale, start=start, end=end), engine, sensitivity, camera)


@dataclass
class _Log:
    """What one pass through the clip has to tell, beside its frames."""

    announce: Callable[[str], object]
    shots: list[Shot] = field(default_factory=list)
    reports: list[FitReport] = field(default_factory=list)


class Separation:
    """Iterate over it for each `SeparatedFrame` in order, or `save` it."""

    def __init__(self, clip: Clip, engine: Engine, sensitivity: float, camera: str) -> None:
        self._clip, self._engine = clip, engine
        self._sensitivity, self._camera = sensitivity, camera

    def __iter__(self) -> Iterator[SeparatedFrame]:
        return self._frames(_Log(lambda stage: None), backgrounds=False)

    def __length_hint__(self) -> int:
        return len(self._clip.numbers)

    def save(
        self,
        folder: str | os.PathLike[str],
        outputs: Iterable[str] | None = None,
        *,
        overwrite: bool = False,
        progress: Callable[[SeparatedFrame], object] | None = None,
        announce: Callable[[str], object] | None = None,
    ) -> dict[str, Any]:
        """Write the results, all or none of them, and return what `summary.json` says.

        Args:
            folder: Where to write. It is made if it does not exist.
            outputs: Any of "masks", "background", "foreground", "preview" and "background-images".
                By default the first four, and the last too where the input is still images.
            overwrite: Whether to replace earlier results in `folder`.
            progress: Called with each frame once it is written.
            announce: Called with the name of each stage of the work as it begins.
        """
        started, source = perf_counter(), self._clip.source
        names = output_names(outputs, source)
        log = _Log(announce or (lambda stage: None))
        results = result_folder(folder, list(names.values()), overwrite, source.path)
        with results as (stage, summary):
            frames = self._frames(log, any(name.startswith("background") for name in names))
            paths = {output: Path(stage, name) for output, name in names.items()}
            written = write_outputs(frames, paths, self._clip, progress)
            summary |= {
                **FitReport.overall(log.reports)._asdict(),
                **written,
                "sensitivity": self._sensitivity,
                "shots": [shot.described() for shot in log.shots],
                "windows": [report._asdict() for report in log.reports],
                "warnings": list(source.warnings),
            }
            summary["timings"] = {"fit": summary.pop("seconds"), "total": perf_counter() - started}
        return summary

    def _frames(self, log: _Log, backgrounds: bool) -> Iterator[SeparatedFrame]:
        def work(frame: Frame, scenes: list[Scene], share: float, beside: list[np.ndarray]) -> Any:
            detector = self._engine.detector
            separated = SeparatedFrame(frame, scenes, share, beside, detector, self._sensitivity)
            if backgrounds:
                _ = separated.background
            return separated

        return in_parallel(work, self._tasks(log, backgrounds))

    def _tasks(
        self, log: _Log, backgrounds: bool
    ) -> Iterator[tuple[Frame, list[Scene], float, list[np.ndarray]]]:
        log.announce("following the camera")
        found, windows, fitted = self._plan(log)
        upcoming = enumerate(fitted)
        scenes: dict[int, Scene] = {}
        explained: dict[int, bool] = {}
        for frame, neighbours in windows.with_neighbours(self._clip):
            window, share = windows.position(frame.number)
            needed = range(window, window + 1 + (share > 0))
            scenes = {index: scene for index, scene in scenes.items() if index in needed}
            while needed[-1] not in scenes:
                log.announce("fitting the background")
                index, scene = next(upcoming)
                scenes[index] = scene
                log.reports.append(scene.report)
                explained |= {key: explained.get(key, False) or ok for key, ok in scene.explained}
                if backgrounds:
                    scene.full_basis()  # Once here, not in every thread.
                log.announce(SEPARATING)
            yield frame, [scenes[index] for index in needed], share, neighbours
        if not log.reports:
            next(upcoming)  # Not one frame could be read, and this raises the error that says so.
        believed = [shot for shot in found if self._as_told(shot).moves or not shot.moves]
        warn_of_misfit(self._clip.source, believed, explained)

    def _plan(self, log: _Log) -> tuple[list[Shot], Windows, Iterator[Scene]]:
        """The shots as they were found, and the windows and scenes for the camera as told."""
        # Most clips are one fixed shot, so its first key frames are read during the search.
        windows = Windows(self._clip, [Shot(self._clip.numbers, moves=False)])
        key_frames = in_background(windows.read_ahead)
        found = find_shots(self._clip, track=self._camera == "moving")
        log.shots = [self._as_told(shot) for shot in found]
        if self._camera == "fixed":
            warn_of_motion(self._clip.source, found)
        fit = partial(fit_scene, engine=self._engine, sensitivity=self._sensitivity)
        if len(found) == 1 and not log.shots[0].moves:
            return found, windows, windows.scenes(fit, key_frames())
        windows = Windows(self._clip, log.shots)
        return found, windows, windows.scenes(fit)

    def _as_told(self, shot: Shot) -> Shot:
        if self._camera == "auto":
            return shot
        return shot._replace(moves=self._camera == "moving" and shot.steps is not None)
