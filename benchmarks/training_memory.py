"""Peak memory of `train.py` on a 57600 × 1000 uint8 video, through 10 layers. Linux only.

The whole command is measured: decoding, AltProj's target, and steps through all layers at once.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import av
import numpy as np

WIDTH, HEIGHT, FRAMES = 320, 180, 1000


def write_video(path: Path) -> None:
    """A textured scene under changing light, crossed by a dark box."""
    rng = np.random.default_rng(0)
    scene = np.kron(rng.uniform(60, 200, (HEIGHT // 10, WIDTH // 10)), np.ones((10, 10)))
    slope = np.linspace(-1, 1, WIDTH)
    with av.open(path, "w") as container:
        stream = container.add_stream("mpeg4", rate=25, width=WIDTH, height=HEIGHT)
        for number in range(FRAMES):
            pixels = scene * (1 + 0.2 * np.sin(number / 80) * slope)
            pixels[60:120, number % WIDTH : number % WIDTH + 30] = 10
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels.astype("u1"), "gray")))
        container.mux(stream.encode())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("overrides", nargs="*", help="more settings for train.py")
    overrides = parser.parse_args().overrides
    train = Path(__file__).resolve().parents[1] / "train.py"
    settings = "experiment=virat data.root=. data.scale=1 model.layers=10 trainer.accelerator=cpu"
    short = "fit=end_to_end fit.joint_steps=2 ++tail.grid=null ++tail.steps=0"
    with tempfile.TemporaryDirectory() as folder:
        write_video(Path(folder, "scene.mp4"))
        command = [sys.executable, str(train), *settings.split(), *short.split(), *overrides]
        subprocess.run(command, cwd=folder, check=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024
    print(f"peak resident memory: {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
