"""Runs with the user's own module, data, loss, optimiser, logger and callbacks, and sweeps."""

import json
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lrpca import load_pretrained
from lrpca.nn import train
from lrpca.training.cli import main
from lrpca.training.config import composed
from lrpca.training.folder import RunFolder
from tests.training import mine

MINE = mine.__name__
CPU = "trainer.accelerator=cpu"
DATASET = (
    *(CPU, "experiment=dataset", f"model._target_={MINE}.Telling"),
    *(f"data.train._target_={MINE}.Pairs", "data.batch_size=4", "trainer.max_epochs=2"),
)
VALIDATED = (*DATASET, f"data.val._target_={MINE}.Pairs", "+data.val.start=100")
DRAWN = (CPU, "data.size=30", "data.rank=2", "fit.stage_steps=5")
PAPER = (*DRAWN, "model.layers=1", "model.recurrent=false")
BRIEF_REAL = ("data.entries=[200,400]", "fit.stage_steps=0", "tail.steps=0", "fit.joint_steps=2")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def weights(path):
    return load_pretrained(path).state_dict()


def logged(name, folder="run"):
    return [event.value for event in EventAccumulator(folder).Reload().Scalars(name)]


def test_a_run_takes_the_users_own_parts():
    path = train(
        *VALIDATED,
        *("+model.width=7", f"+loss._target_={MINE}.Weighted", "+loss.weight=2", "output=run"),
        *("optimizer._target_=torch.optim.AdamW", "optimizer.lr=0.02", "scheduler=cosine"),
        *("logger=csv", "callbacks=[early_stopping,model_checkpoint]"),
    )
    assert load_pretrained(path).layers[0].filter.kernel_size == (7,)
    torch.testing.assert_close(weights("run/checkpoints/best.ckpt"), weights(path))
    metrics = pd.read_csv("run/csv/version_0/metrics.csv")
    assert list(metrics.learning_rate.dropna()) == pytest.approx([0.02] * 5 + [0.01] * 5)
    first, last = metrics.val_error.dropna()
    assert first > last == json.loads(Path("run/summary.json").read_text())["val_error"]

    further = train(*DATASET, f"init={path}", "optimizer.lr=1e-9", "output=further")
    torch.testing.assert_close(weights(further), weights(path))


@pytest.mark.parametrize("settings", [VALIDATED, PAPER, DATASET])
def test_tensorboard_has_the_settings_the_curves_and_the_pictures(settings):
    train(*settings, "output=run")
    events = EventAccumulator("run").Reload()
    assert {"parts/Y", "parts/low_rank", "parts/sparse"} == set(events.Tags()["images"])
    assert len(logged("gradient_norm")) == len(logged("learning_rate")) == 10
    assert settings is DATASET or len(logged("val_loss")) == 2
    assert b"fit.stage_steps" in events.PluginTagToContent("hparams")["_hparams_/experiment"]
    assert "seed: 0" in Path("run/hparams.yaml").read_text()


@pytest.mark.parametrize(
    "settings",
    [
        (*DRAWN, "model=custom", f"model._target_={MINE}.Listed", "fit.batch=2"),
        (*PAPER, f"+loss._target_={MINE}.absolute", "+loss.weight=3", "fit.batch=2"),
        (*PAPER, "optimizer=sgd", "scheduler=plateau"),
        (*PAPER, "loss.kind=parts"),
        (CPU, "experiment=real", *BRIEF_REAL, f"+loss._target_={MINE}.absolute"),
        (*DATASET, "fit.stage_steps=3", "loss.over=all", "+trainer.precision=bf16-mixed"),
    ],
)
def test_networks_data_and_losses_combine(settings):
    slow, quick = (
        weights(train(*settings, f"optimizer.lr={rate}", f"output={rate}")) for rate in (1e-9, 0.01)
    )
    assert all(x.isfinite().all() for x in quick.values())
    assert sum(not torch.allclose(x, slow[name], atol=1e-4) for name, x in quick.items()) >= 3


@pytest.mark.filterwarnings("ignore:You defined a `validation_step`")
def test_a_stream_or_a_data_module_may_be_the_data():
    train(*DATASET, f"data.train._target_={MINE}.Endless", "+trainer.max_steps=7", "output=run")
    train(*DATASET[:3], "data=custom", f"data._target_={MINE}.Loaders", "output=module")
    assert (len(logged("loss")), len(logged("loss", "module"))) == (7, 20)


@pytest.mark.parametrize("model", ["paper", "adaptive"])
def test_complex_problems_train_under_mixed_precision(model):
    data = ("data=custom", f"data._target_={MINE}.ComplexProblems", "+trainer.precision=bf16-mixed")
    sizes = (f"model={model}", "model.layers=4", "model.recurrent=false", "fit.stage_steps=1")
    train(CPU, *data, *sizes, "+trainer.limit_val_batches=0", "output=run")
    errors = json.loads(Path("run/summary.json").read_text())["held_out_error"]
    assert errors[-1] < errors[0] / 3


def test_accumulating_two_problems_is_a_batch_of_two():
    one = train(*PAPER, "+trainer.accumulate_grad_batches=2", "output=one")
    torch.testing.assert_close(weights(one), weights(train(*PAPER, "fit.batch=2", "output=two")))


@pytest.mark.skipif(sys.platform == "win32", reason="has no SIGTERM to catch")
@pytest.mark.parametrize(
    "settings",
    [
        (*VALIDATED, "scheduler=cosine", "fit.stage_steps=2"),
        (*DATASET, "+trainer.accumulate_grad_batches=2"),
        (*PAPER, "+trainer.accumulate_grad_batches=2"),
    ],
)
def test_a_run_that_is_stopped_again_and_again_ends_with_the_same_weights(settings, monkeypatch):
    settings = (*settings, f"+callbacks.stop._target_={MINE}.Terminator")
    whole = train(*settings, "output=whole")
    assert train(*settings, "+trainer.fast_dev_run=true", "output=run") and not Path("run").exists()
    monkeypatch.setenv("STOP_AT", "2 4 6")
    for _ in range(2):
        assert train(*settings, "+trainer.max_time={seconds:0}", "output=run").name == "last.ckpt"
        with pytest.raises(SystemExit, match="143"):
            train(*settings, "output=run")
        assert not Path("run/model.safetensors").exists()
        monkeypatch.setenv("STOP_AT", "8")
    monkeypatch.delenv("STOP_AT")
    resumed = train(*settings, "+trainer.max_time=00:01:00:00", "output=run")
    torch.testing.assert_close(weights(resumed), weights(whole), rtol=0, atol=0)


def test_a_run_that_stops_early_has_finished():
    stop = ("callbacks=early_stopping", "+callbacks.early_stopping.min_delta=99")
    path = train(*VALIDATED, *stop, "trainer.max_epochs=50", "output=run")
    assert path.name == "model.safetensors" and len(logged("val_loss")) == 6


@pytest.mark.parametrize("more", [[], ["+trainer.default_root_dir=."]])
def test_a_new_run_under_slurm_ignores_what_another_left(more, monkeypatch):
    alone = train(*PAPER, "seed=1", "output=alone")
    shutil.copy(train(*PAPER, "output=other").with_name("last.ckpt"), "hpc_ckpt_1.ckpt")
    for name, value in {"NTASKS": "1", "JOB_NAME": "job", "JOB_ID": "1"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    torch.testing.assert_close(weights(train(*PAPER, *more, "seed=1")), weights(alone))


def test_a_sweep_names_its_folders_by_what_it_varies(monkeypatch):
    def sweep(*words):
        monkeypatch.setattr(sys, "argv", ["lrpca-train", "-m", *PAPER, "fit.stage_steps=1", *words])
        main()

    sweep("data.density=0.1,0.2", "+trainer.precision=choice(32)", "output=sweep")
    found = sorted(path.parent.name for path in Path("sweep").glob("*/model.safetensors"))
    assert found == [f"data.density={x},trainer.precision=32" for x in (0.1, 0.2)]
    sweep("seed=range(2)")
    found = train(*PAPER, "fit.stage_steps=1", "seed=1")
    assert found.parent.name.startswith("synthetic-seed=1-")
    assert len(list(Path("runs").glob("*/"))) == 2


def test_runs_keep_the_folders_that_the_last_release_gave_them():
    def folder(*words):
        return RunFolder(composed(words)).path

    assert folder() == folder("logger=csv") == Path("runs/synthetic-41e67f8a")
    assert folder("optimizer.lr=0.1") != folder() == folder("+trainer.max_time=00:01:00:00")
    (older := Path("runs/synthetic-4a765495")).mkdir(parents=True)
    assert folder("+trainer.max_time=00:01:00:00") == older


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("+optimizer.weight_decy=1", "did you mean 'optimizer.weight_decay'?"),
        ("optimizer.lr=fast", "optimizer.lr must be above 0"),
        ("+scheduler.gamma=0.5", "needs scheduler._target_="),
        ("scheduler._target_=torch.optim.lr_scheduler.StepLR", "step_size"),
        ("logger=wand", "choose from csv, none, tensorboard"),
        ("+callbacks._target_=x.Y", "write \\+callbacks.NAME._target_=CLASS"),
        ("+trainer.logger=false", "config group of that name"),
        (f"+loss._target_={MINE}.Weighted +loss.wieght=2", "did you mean 'loss.weight'?"),
        ("+loss._target_=nowhere.Loss", "nowhere"),
        ("+data.val.count=3", "needs data.val._target_="),
        ("+fit.batch=3", "no setting 'fit.batch'"),
        ("data.train._target_=torch.nn.ReLU", "data.train must be a Dataset"),
        ("+model.width={_target_:builtins.int,_args_:[3]}", "cannot hold a _target_"),
    ],
)
def test_a_bad_setting_is_refused_before_any_folder_is_made(words, message):
    with pytest.raises(ValueError, match=message):
        train(*DATASET, *words.split(), "output=run")
    assert not Path("run").exists()


def test_a_solver_learns_its_steps_on_a_data_set():
    model = ("model._target_=lrpca.nn.Unrolled", "+model.rank=1", "+model.layers=2")
    solver = ("+model.source._target_=lrpca.solvers.ScaledGD", "+model.learn=[step_size]")
    trained = load_pretrained(train(*DATASET, *model, *solver, "optimizer.lr=0.05"))
    untrained = type(trained).from_config(trained.config())
    assert all(
        (a != b).all() for a, b in zip(trained.parameters(), untrained.parameters(), strict=True)
    )


def test_one_of_our_networks_trains_on_a_data_set_once_it_is_unrolled():
    model = ("model._target_=lrpca.nn.Unrolled", "+model.source=paper-10", "+model.rank=1")
    stages = ("+model.layers=3", "fit.stage_steps=2", "optimizer.lr=0.05")
    trained = load_pretrained(train(*VALIDATED, *model, *stages, "output=run"))
    assert logged("layer") == [0, 0, 1, 1] + [2] * 6
    assert trained.network.layers[2].log_step != load_pretrained("paper-10").layers[2].log_step
