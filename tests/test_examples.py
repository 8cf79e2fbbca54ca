"""Each script in examples/ runs, and prints the result that it promises."""

import re
import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest

from lrpca.api import METHODS

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
TESTED_ELSEWHERE = {"own_network"}  # It trains.

ARGUMENTS = {"corona": ["25"], "rpcanet": ["120"]}  # Steps. In full they train for minutes.


def figure(printed, label):
    return float(re.search(rf"^{label}: (\S+)$", printed, re.MULTILINE)[1])


def check_matrix(printed):
    assert "status: exact" in printed
    assert figure(printed, "rank") == 5
    assert figure(printed, "error of lrpca") < 1e-4 < 0.1 < figure(printed, "error of PCA")


def check_sensors(printed):
    worst = re.findall(r"^2024-03-(\d+ \d+):00:00 +(room\d+)", printed, re.MULTILINE)[:5]
    assert set(worst) == {("07 14", "room3"), *((f"12 0{hour}", "room8") for hour in "2345")}
    assert figure(printed, "largest error in the filled day") < 0.3
    assert pd.read_csv("out/sensors/repaired.csv").notna().all(axis=None)


def check_series(printed):
    assert "periods: (24, 168)" in printed
    starts = re.findall(r"^\d+ (2024-\d\d-\d\d) ", printed, re.MULTILINE)
    assert sorted(starts) == ["2024-01-17", "2024-02-06", "2024-03-07"]
    assert figure(printed, "error of the filled day") < figure(printed, "error of a line") / 3


def check_tensor(printed):
    assert figure(printed, "share of the spikes found") > 0.99
    assert figure(printed, "share of the other cells flagged") < 0.01
    assert figure(printed, "error of the tensor") < figure(printed, "error of the unfolding")


def check_new_rows(printed):
    assert figure(printed, "accuracy with RobustPCA, spoiled rows") > 0.9
    assert figure(printed, "accuracy with PCA, spoiled rows") < 0.6
    assert figure(printed, "share of rows whose broken cell scores highest") > 0.9


def check_video(printed):
    assert figure(printed, "precision of the masks") > 0.9
    assert figure(printed, "recall of the masks") > 0.9
    assert len(list(Path("out/video/masks").iterdir())) == 40


def check_corona(printed):
    for part in "LS":
        untrained = figure(printed, f"error of {part}, untrained")
        assert figure(printed, f"error of {part}, trained") < 0.9 * untrained
        assert all(figure(printed, f"error of {part}, {x}") < 1.5 for x in ("PCP", "default"))


def check_rpcanet(printed):
    names = ("untrained", "trained", "PCP", "default")
    untrained, trained, *others = (figure(printed, f"intersection over union, {x}") for x in names)
    assert trained > 0.3 > 3 * untrained and min(others) > 0


def check_compare_methods(printed):
    rows = [line.split() for line in printed.splitlines()[1:]]
    assert {method for method, _, _, error in rows if float(error) < 1e-4} == set(METHODS)


@pytest.mark.filterwarnings("error::lrpca.ConvergenceWarning")
@pytest.mark.parametrize("name", sorted({x.stem for x in EXAMPLES.glob("*.py")} - TESTED_ELSEWHERE))
def test_example(name, tmp_path, monkeypatch, capsys):
    check = globals().get(f"check_{name}")
    assert check, f"add check_{name} to this file"
    script = str(EXAMPLES / f"{name}.py")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script, *ARGUMENTS.get(name, [])])

    runpy.run_path(script, run_name="__main__")

    check(capsys.readouterr().out)
    assert {path.name for path in tmp_path.iterdir()} <= {"out"}  # Git ignores that folder.
