"""From a file to masks, against OpenCV's MOG2: `python -m benchmarks.video_speed [VIDEO]`."""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np
import torch

import lrpca
from benchmarks.video_scenes import VTEST


def mog2_masks(video: Path) -> list[np.ndarray]:
    """With its defaults, on all cores, and with no clean-up of the masks."""
    capture, subtractor = cv2.VideoCapture(str(video)), cv2.createBackgroundSubtractorMOG2()
    masks = []
    while (frame := capture.read()[1]) is not None:
        masks.append(subtractor.apply(frame))
    return masks


def lrpca_masks(video: Path) -> list[np.ndarray]:
    return [frame.mask for frame in lrpca.separate(video)]


def lrpca_files(video: Path, end: int | None = None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        lrpca.separate(video, end=end).save(folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("video", nargs="?", type=Path, default=VTEST)
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args()
    jobs: dict[str, Callable[[Path], object]] = {
        "OpenCV MOG2, masks in memory": mog2_masks,
        "lrpca, masks in memory": lrpca_masks,
        "lrpca, all outputs written": lrpca_files,
    }
    lrpca_files(args.video, end=40)  # Loads the modules and the compiled loops.
    seconds = dict.fromkeys(jobs, float("inf"))
    for _ in range(args.repeats):
        for name, job in jobs.items():
            started = time.perf_counter()
            job(args.video)
            seconds[name] = min(seconds[name], time.perf_counter() - started)
    print(f"threads: torch {torch.get_num_threads()}, OpenCV {cv2.getNumThreads()}")
    for name, best in seconds.items():
        print(f"{name}: {best:.1f} s (best of {args.repeats})")


if __name__ == "__main__":
    main()
