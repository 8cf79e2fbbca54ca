import errno
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest

from lrpca import ConvergenceWarning
from lrpca.scale import files, pilot, shard
from lrpca.scale.files import decompose_file


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.fixture
def split(tmp_path, monkeypatch):
    # So that small matrices, too, have several blocks and rows outside the sample.
    monkeypatch.setattr(shard, "_CPU_BLOCK_ENTRIES", 1)
    monkeypatch.setattr(pilot, "_LEAST_ENTRIES", 1)
    monkeypatch.setattr(pilot, "_LEAST_ROWS", 200)

    def run(Y, **options):
        np.save(tmp_path / "Y.npy", Y)
        summary = decompose_file(tmp_path / "Y.npy", tmp_path / "out", **options)
        assert summary == json.loads((tmp_path / "out/summary.json").read_text())
        return summary, *(np.load(tmp_path / "out" / name) for name in summary["outputs"])

    return run


@pytest.mark.parametrize(
    ("shape", "dtype", "order"),
    [((700, 120), "f4", "C"), ((120, 700), ">f8", "C"), ((700, 40), "f4", "F")],
)
def test_any_shape_dtype_and_order(shape, dtype, order, problem, split):
    truth, Y, spikes = problem(*shape)
    summary, low_rank, sparse, left, right = split(np.array(Y, dtype, order=order))
    assert (summary["status"], summary["rank"], summary["shape"]) == ("exact", 3, list(shape))
    assert low_rank.dtype == np.dtype(dtype).newbyteorder("=")
    assert max(error(low_rank, truth), error(left @ right.T, truth)) < 1e-4
    assert error(sparse, Y - truth) < 1e-4
    assert np.array_equal(sparse != 0, spikes)


def test_integers(problem, split):
    truth, Y, _ = problem(700, 120)
    assert error(split((1000 * Y).round().astype(np.int16))[1], 1000 * truth) < 1e-4


@pytest.mark.parametrize("noise", [0.0, 0.01])
@pytest.mark.parametrize("side", [0, 1])
def test_lines_of_very_different_sizes(noise, side, problem, split):
    truth, Y, _ = problem(700, 120, noise=noise)
    sizes = np.expand_dims(10 ** np.random.default_rng(1).uniform(-2, 2, Y.shape[side]), 1 - side)
    summary, low_rank, *_ = split((Y * sizes).astype(np.float32), rank=3)
    assert summary["status"] == ("converged" if noise else "exact")
    assert error(low_rank, truth * sizes) < max(noise / 4, 1e-4)


def test_empty_lines_and_blocks_come_back_as_nan(problem, split):
    truth, Y, _ = problem(900, 120, missing=0.2)
    Y[:300] = Y[:, 0] = np.nan
    with pytest.warns(UserWarning, match="301 rows or columns have no observed entry"):
        summary, low_rank, sparse, *_ = split(Y)
    assert summary["status"] == "exact"
    assert np.isnan(low_rank[:300]).all() and np.isnan(low_rank[:, 0]).all()
    assert error(low_rank[300:, 1:], truth[300:, 1:]) < 1e-4
    assert not sparse[np.isnan(Y)].any()


def test_black_borders(problem, split):
    truth, Y, _ = problem(700, 150)
    truth[:100] = Y[:100] = truth[:, :50] = Y[:, :50] = 0
    assert error(split(Y)[1], truth) < 1e-4


def test_a_huge_mean_hides_nothing(problem, split):
    truth, Y, _ = problem(700, 120)
    spikes = (Y - truth).round(3)
    summary, low_rank, *_ = split(truth + spikes + 1e7)
    assert (summary["status"], summary["rank"]) == ("exact", 4)
    assert error(low_rank - 1e7, truth) < 1e-3


@pytest.mark.parametrize("noise", [0.0, 1e-3])
@pytest.mark.parametrize("dead", [np.s_[100:130], np.s_[100:550], np.s_[:, :80]])
def test_dead_lines_that_carry_outliers(dead, noise, problem, split):
    truth, Y, _ = problem(700, 120, noise=noise)
    Y[dead] -= truth[dead]
    Y[abs(Y) < 1e-6] = truth[dead] = 0
    summary, low_rank, *_ = split(Y)
    assert summary["status"] == ("converged" if noise else "exact")
    assert error(low_rank, truth) < max(noise, 1e-4)


@pytest.mark.parametrize(("n", "noise", "missing"), [(200, 0.0, 0.8), (30, 1e-3, 0.0)])
def test_rows_that_lock_on_chance_entries_are_solved_afresh(n, noise, missing, problem, split):
    truth, Y, _ = problem(3000, n, 4, noise, missing)
    assert error(split(Y)[1], truth) < max(noise, 1e-4)


def test_noisy_rows_do_not_lock_on_the_columns_that_their_components_skip(problem, split):
    rng = np.random.default_rng(1)
    left, right = (rng.standard_normal(s) * (rng.random(s) < 0.45) for s in ((1500, 4), (4, 120)))
    truth, Y, _ = problem(1500, 120, noise=0.01)
    assert error(split(Y - truth + left @ right)[1], left @ right) < 0.005


def test_noisy_rows_do_not_lock_on_their_dropouts(problem, split):
    truth, Y, _ = problem(1500, 200, noise=0.01)
    Y[np.random.default_rng(1).random(Y.shape) < 0.3] = 0
    assert error(split(Y)[1], truth) < 0.003


@pytest.mark.filterwarnings("ignore::lrpca.ConvergenceWarning")
def test_columns_that_the_sample_fails_to_fit_are_not_called_exact(problem, split):
    truth, Y, _ = problem(700, 120, rank=1)
    Y[:, :80] -= truth[:, :80]
    assert split(Y + np.linspace(4, 6, 120, dtype=np.float32), rank=1)[0]["status"] != "exact"


def test_no_warning_filter_is_touched(problem, split, monkeypatch):
    """Filters are shared by all threads, so one that is set for a while can stay for good."""
    Y = problem(700, 120)[1]
    split(Y)
    with monkeypatch.context() as patch:
        patch.setattr(warnings, "catch_warnings", None)
        assert split(Y, overwrite=True)[0]["status"] == "exact"


def test_results_that_appear_meanwhile_are_kept(problem, split, tmp_path):
    def finish_another_run(_):
        (tmp_path / "out/left.npy").write_text("theirs")

    with pytest.raises(FileExistsError, match=r"left\.npy"):
        split(problem(700, 120)[1], progress=finish_another_run)
    assert [file.read_text() for file in (tmp_path / "out").iterdir()] == ["theirs"]


def test_zeros(split):
    summary, low_rank, sparse, left, _ = split(np.zeros((300, 20), np.uint8))
    assert (summary["status"], left.shape) == ("exact", (300, 0))
    assert not low_rank.any() and not sparse.any()


def test_a_high_rank_enlarges_the_sample(problem, split):
    truth, Y, _ = problem(800, 400, rank=34)
    summary, low_rank, *_ = split(Y, rank=34)
    assert summary["status"] == "exact" and error(low_rank, truth) < 1e-4


def unsampled_row(m):
    return min(set(range(m)) - set(pilot.spread_indices(m, 200).tolist()))


def test_one_corrupt_row_outside_the_sample_is_not_called_exact(problem, split):
    _, Y, _ = problem(700, 120)
    Y[unsampled_row(700)] = np.random.default_rng(1).standard_normal(120)
    with pytest.warns(ConvergenceWarning, match="1 of the rows"):
        assert split(Y)[0]["status"] == "converged"


def test_running_out_of_layers_is_reported(problem, split):
    with pytest.warns(ConvergenceWarning, match="after 1 iterations"):
        assert split(problem(700, 120, noise=0.1)[1], max_iter=1)[0]["status"] == "max_iter"


@pytest.mark.parametrize(
    ("fault", "options", "cause"),
    [
        ("infinity", {}, "infinities"),
        ("rare column", {}, "none in a sample"),
        ("vector", {}, "one matrix"),
        (None, {"rank": 61}, "from 1 to 60"),
        (None, {"method": "pcp"}, "leave the method out"),
        (None, {"tol": -1}, "tol must"),
    ],
)
def test_bad_input_leaves_nothing(fault, options, cause, problem, split, tmp_path):
    Y = problem(700, 60)[1]
    if fault == "rare column":
        Y[:, 5] = np.nan
    Y[unsampled_row(700), 5] = np.inf if fault == "infinity" else 1
    with pytest.raises(ValueError, match=cause):
        split(Y[0] if fault == "vector" else Y, **options)
    assert not (tmp_path / "out").exists()


def test_complex_numbers_are_refused(split):
    with pytest.raises(TypeError, match="only real numbers"):
        split(np.ones((9, 9), np.complex64))


def test_earlier_results_survive_a_refusal_and_a_full_disk(problem, split, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "full")

    Y = problem(300, 60)[1]
    first = split(Y)[1]
    with pytest.raises(FileExistsError):
        split(2 * Y)
    monkeypatch.setattr(files, "_put", full)
    with pytest.raises(OSError, match="full"):
        split(2 * Y, overwrite=True)
    assert np.array_equal(np.load(tmp_path / "out/low_rank.npy"), first)
    assert len(list((tmp_path / "out").iterdir())) == 5


UNDER_A_CAP = """
import os, re, resource, numpy as np
from pathlib import Path
from lrpca.cli.blocks import wants_blocks
from lrpca.scale.files import decompose_file

decompose_file("small.npy", "warm")  # Loads the libraries, their threads and the kernels.
used = 1024 * int(re.search(r"VmData:\\s+(\\d+)", open("/proc/self/status").read())[1])
quarter = os.path.getsize("Y.npy") // 4
resource.setrlimit(resource.RLIMIT_DATA, (used + quarter, used + quarter))
try:
    np.empty(quarter + (1 << 20), np.uint8)
except MemoryError:
    assert wants_blocks(Path("Y.npy"), "lrpca")
    print(decompose_file("Y.npy", "out")["status"])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere RLIMIT_DATA ignores mappings")
def test_a_file_four_times_the_memory_allowed(problem):
    rng = np.random.default_rng(0)
    left, right = (rng.standard_normal((length, 3), np.float32) for length in (65536, 1024))
    spikes = (rng.random((4096, 1024)) < 0.1) * rng.uniform(-10, 10, (4096, 1024)).astype("f4")
    blocks = [slice(start, start + 4096) for start in range(0, len(left), 4096)]
    with tempfile.TemporaryDirectory() as name:  # Unlike `tmp_path`, it is not kept.
        folder = Path(name)
        np.save(folder / "small.npy", problem(300, 100)[1])
        Y = np.lib.format.open_memmap(folder / "Y.npy", "w+", np.float32, (len(left), len(right)))
        for k, rows in enumerate(blocks):
            Y[rows] = left[rows] @ right.T + np.roll(spikes, k, 1)
        command = [sys.executable, "-c", UNDER_A_CAP]
        run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert run.stdout == "exact\n", run.stderr
        low_rank, sparse = (
            np.load(folder / "out" / part, mmap_mode="r") for part in ("low_rank.npy", "sparse.npy")
        )
        for k, rows in enumerate(blocks):
            assert error(low_rank[rows], left[rows] @ right.T) < 1e-4
            assert error(sparse[rows], np.roll(spikes, k, 1)) < 1e-4
