"""Layers to an error of 1e-4 on the LRPCA authors' problems: their weights against ours.

Usage: python benchmarks/training_layers.py FOLDER, where FOLDER holds the authors' .mat files.
"""

import argparse
from pathlib import Path
from typing import Any

import torch
from scipy.io import loadmat

from lrpca import load_pretrained
from lrpca.kernels import Pair
from lrpca.network.unfolded import UnfoldedNetwork
from lrpca.training.plan import Unrolling
from lrpca.training.problem import Problem
from lrpca.training.synthetic import synthetic_problem

OURS = ("paper-10", "paper-20", "paper-30")
GOAL, MOST_LAYERS = 1e-4, 100


@torch.no_grad()
def layers_needed(network: UnfoldedNetwork[Any], problem: Problem) -> str:
    unrolling = Unrolling(network, problem)
    depth = network.depth or MOST_LAYERS
    for layer, state in enumerate(unrolling.advance(None, depth + 1)):
        if unrolling.squared_error(state) < GOAL**2:
            return str(layer)
    return f"over {depth}"


def read_problem(path: Path) -> Problem:
    content = loadmat(path)
    Y, left, right = (torch.from_numpy(content[key]) for key in ("Y_star", "U_star", "V_star"))
    return Problem(Y, Pair(left, right), left.shape[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    networks = {path.stem: load_pretrained(path) for path in sorted(folder.glob("lrpcanet*.mat"))}
    networks |= {name: load_pretrained(name) for name in OURS}
    problems = {path.stem: read_problem(path) for path in sorted(folder.glob("n1000_*.mat"))}
    problems["generated, rank 5, 20%"] = synthetic_problem(1000, 5, 0.2)
    print("problem", *networks, sep=" | ")
    for name, problem in problems.items():
        print(name, *(layers_needed(network, problem) for network in networks.values()), sep=" | ")


if __name__ == "__main__":
    main()
