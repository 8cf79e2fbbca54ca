import os
import subprocess
import sys
from pathlib import Path

import pytest

from lrpca.training.cli import main

TRAIN = Path(__file__).resolve().parents[2] / "train.py"
SMALL = ("model.layers=2", "fit.stage_steps=4", "tail.layers=2", "trainer.accelerator=cpu")


@pytest.fixture
def train(tmp_path, monkeypatch):
    """Runs a small `lrpca-train` in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*overrides):
        monkeypatch.setattr(sys, "argv", ["lrpca-train", *SMALL, *overrides])
        main()

    return run


@pytest.fixture
def start_training(tmp_path):
    """Starts the same command as a process of its own."""
    processes = []

    def start(*overrides):
        loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
        environment = os.environ | loopback | {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
        command = [sys.executable, TRAIN, *SMALL, *overrides]
        processes.append(
            subprocess.Popen(
                command, cwd=tmp_path, env=environment, stderr=subprocess.PIPE, text=True
            )
        )
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()
        process.stderr.close()
