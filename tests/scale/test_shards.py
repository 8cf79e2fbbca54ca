"""Jobs of forked processes, which talk over the loopback interface."""

import multiprocessing
import os
import signal
import sys
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributed as dist

import lrpca
from lrpca.scale.files import decompose_file
from lrpca.scale.sharded import decompose_sharded
from tests.real.problems import decaying

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="forks, and names the loopback interface"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.fixture
def job(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")

    def run(size, work):
        """What `work(index)` returns or raises in each process; None if the process died."""
        store, context = (
            tmp_path_factory.mktemp("job") / "store",
            multiprocessing.get_context("fork"),
        )

        def member(index, pipe):
            torch.set_num_threads(1)
            dist.init_process_group("gloo", f"file://{store}", rank=index, world_size=size)
            try:
                pipe.send(work(index))
            except Exception as raised:
                pipe.send(raised)

        members, outcomes = [], []
        for index in range(size):
            ours, theirs = context.Pipe(duplex=False)
            members.append((context.Process(target=member, args=(index, theirs)), ours))
            members[-1][0].start()
            theirs.close()
        try:
            for _, pipe in members:
                assert pipe.poll(300), "the job hangs"
                try:
                    outcomes.append(pipe.recv())
                except EOFError:
                    outcomes.append(None)
        finally:
            for process, _ in members:
                process.kill()
                process.join()
        return outcomes

    return run


@pytest.mark.parametrize("cuts", [(0, 700, 3000), (0, 1, 2100, 3000)])
@pytest.mark.parametrize(("noise", "missing"), [(0.0, 0.0), (0.05, 0.3)])
def test_uneven_shards_recover_as_well_as_one_process(cuts, noise, missing, problem, job):
    truth, Y, spikes = problem(3000, 300, noise=noise, missing=missing)
    alone, parts = lrpca.decompose(Y), [Y[start:end] for start, end in pairwise(cuts)]

    def work(index):
        rows = parts[index]
        result = decompose_sharded(np.nan_to_num(rows, nan=99), mask=~np.isnan(rows))
        return result.status, result.rank, result.right, result.low_rank, result.outliers

    statuses, ranks, rights, low_rank, outliers = zip(*job(len(parts), work), strict=True)
    assert set(statuses) == {alone.status} == {"converged" if noise else "exact"}
    assert set(ranks) == {3}
    assert all(np.array_equal(right, rights[0]) for right in rights)
    assert error(np.vstack(low_rank), truth) < max(1.05 * error(alone.low_rank, truth), 1e-5)
    assert (np.vstack(outliers) != spikes).mean() < 2e-3


def test_what_a_layer_sends_does_not_grow_with_the_rows(problem, job):
    n, rank, matrices = 512, 3, [problem(m, 512, noise=0.05)[1] for m in (1000, 3000)]

    def work(index):
        sent, all_reduce, gather = [0], dist.all_reduce, dist.all_gather_object

        def counted(tensor, **options):
            sent[-1] += tensor.numel()
            all_reduce(tensor, **options)

        def gathered(*args, **options):
            sent[-1] = np.inf  # No layer may send an object, whose size is not counted.
            gather(*args, **options)

        dist.all_reduce, dist.all_gather_object, most = counted, gathered, []
        for Y in matrices:
            sent[:] = [0]
            decompose_sharded(Y[index::2], rank, progress=lambda _: sent.append(0))
            most.append(max(sent[1:]))
        return most

    for few, many in job(2, work):
        assert n * rank < few == many < 4 * n * rank


def test_a_killed_worker_is_an_error_for_the_others(problem, job, tmp_path):
    np.save(tmp_path / "Y.npy", problem(600, 120, noise=0.05)[1])

    def work(index):
        def die(record):
            if index == 2 and record.iteration == 1:
                os.kill(os.getpid(), signal.SIGKILL)

        decompose_file(tmp_path / "Y.npy", tmp_path / "out", progress=die, group=dist.group.WORLD)

    assert [type(outcome) for outcome in job(3, work)] == [ConnectionError] * 2 + [type(None)]
    assert not (tmp_path / "out").exists()


def test_bad_input_in_one_process_is_raised_in_all(problem, job):
    Y = problem(100, 50)[1]
    faults = {
        "same columns": {"rows": Y[:, :49]},
        "and precision": {"rows": Y.astype(np.float64)},
        "infinities": {"rows": Y * np.inf},
        "same rank": {"rank": 2},
        "one dense matrix": {"rows": Y[None]},
        "of real numbers": {"rows": Y * 1j},
    }

    def work(index):
        for cause, fault in faults.items():
            with pytest.raises((ValueError, TypeError), match=cause):
                decompose_sharded(**{"rows": Y} | (fault if index else {}))
        with pytest.raises(ValueError, match="in one order"):
            decompose_sharded(pd.DataFrame(Y).iloc[:, :: -1 if index else 1])
        return decompose_sharded(pd.DataFrame(Y) if index else Y).status

    assert job(2, work) == ["exact", "exact"]


def test_processes_write_one_set_of_files(problem, job, tmp_path):
    truth, Y, spikes = problem(120, 701)
    np.save(tmp_path / "Y.npy", Y)
    first, *others = job(
        3, lambda _: decompose_file(tmp_path / "Y.npy", tmp_path / "out", group=dist.group.WORLD)
    )
    assert others == [first] * 2 and (first["status"], first["processes"]) == ("exact", 3)
    low_rank, sparse, left, right = (np.load(tmp_path / "out" / name) for name in first["outputs"])
    assert max(error(low_rank, truth), error(left @ right.T, truth)) < 1e-4
    assert np.array_equal(sparse != 0, spikes)


def test_without_a_job_the_error_says_how_to_start_one():
    with pytest.raises(ValueError, match="init_process_group"):
        decompose_sharded(np.eye(3))


@pytest.mark.parametrize("rows", [600, 9000], ids=["pooled whole", "sampled"])
def test_shards_with_no_rank_share_one_model(rows, job):
    clean, Y, hit = decaying(rows, 20)

    def work(index):
        result = decompose_sharded(np.split(Y, [rows // 4])[index])
        return result.noise, result.right, result.left, result.low_rank, result.outliers

    noises, rights, *parts = zip(*job(2, work), strict=True)
    left, low_rank, outliers = map(np.vstack, parts)
    assert noises[0] == noises[1] and np.array_equal(*rights)
    np.testing.assert_allclose(left @ rights[0].T, low_rank)
    assert error(low_rank[hit], clean[hit]) < 0.1 and (outliers != hit).mean() < 0.005
