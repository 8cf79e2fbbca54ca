"""Mistyped settings, the choice of accelerator, and Hydra's parser under a strict argparse."""

import argparse
from pathlib import Path

import pytest
from lightning.pytorch.accelerators import MPSAccelerator

TINY = ("data.size=30", "data.rank=2", "model.layers=0", "model.recurrent=false")


def refusal(train, capsys, *overrides):
    with pytest.raises(SystemExit) as stop:
        train(*overrides)
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 2 and not Path("runs").exists()
    return line


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("fit.stage_step=3", "no setting 'fit.stage_step'; did you mean 'fit.stage_steps'?"),
        ("tail.grid.bta=[1]", "did you mean 'tail.grid.beta'?"),
        ("learning_rate=1", "did you mean 'fit.learning_rate'?"),
        ("fit.layers=3", "did you mean 'model.layers' or 'tail.layers'?"),
        ("tail.steps=3", "a new key needs a +"),
        ("modle.layers=3", "did you mean 'model'?"),
        ("experimnet=real", "did you mean 'experiment'?"),
        ("experiment=virta", "no experiment 'virta'; did you mean 'virat'?"),
        ("fit=quickly", "choose from end_to_end, epochs, layerwise"),
        ("+sed=1", "did you mean 'seed'?"),
        ("+fit.bacth=2", "did you mean 'fit.batch'?"),
        ("+data.sise=3", "did you mean 'data.size'?"),
        ("+model.layer=2", "did you mean 'model.layers'?"),
        ("+model.part={_target_:torch.nn.Linear}", "no setting 'model.part'"),
        ("+model.guarded={_target_:torch.nn.Linear,bais:1}", "mean 'model.guarded.bias'?"),
        ("data=own data.path=x +data.read.shet=1", "did you mean 'data.read.sheet'?"),
        ("+trainer.precison=32", "did you mean 'trainer.precision'?"),
        ("+trainer.max_steps=3", "set by the run itself"),
        ("model._target_=nowhere.Net", "No module named 'nowhere'"),
        ("loss=log", "loss is a section"),
        ("seed", "write KEY=VALUE"),
        ("seed=${sede}", "'sede' not found"),
        ("~seed", "needs seed="),
    ],
)
def test_a_mistyped_key_gets_one_line(train, capsys, overrides, message):
    assert message in refusal(train, capsys, *overrides.split())


def test_a_user_may_add_keys_of_their_own(train, capsys):
    train(*TINY, "+size=30", "data.size=${size}", "+note=first", "output=run")
    complaints = [line for line in capsys.readouterr().err.splitlines() if "setting" in line]
    assert complaints == ["lrpca-train: warning: nothing reads the setting 'note'"]
    assert Path("run/model.safetensors").exists()


@pytest.fixture
def apple_silicon(monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))


@pytest.mark.filterwarnings("error:GPU available")
def test_auto_trains_on_the_cpu_beside_mps(train, apple_silicon):
    train(*TINY, "trainer.accelerator=auto", "output=run")
    assert Path("run/model.safetensors").exists()


@pytest.mark.parametrize("name", ["mps", "gpu"])
def test_mps_is_refused(train, capsys, apple_silicon, name):
    assert "use trainer.accelerator=cpu" in refusal(train, capsys, f"trainer.accelerator={name}")


def test_hydra_starts_where_argparse_checks_its_help(train, capsys, monkeypatch):
    if not hasattr(argparse.ArgumentParser, "_check_help"):  # Python 3.14 has it already.
        add = argparse.ArgumentParser.add_argument

        def check(_, action):
            if not isinstance(action.help, str | None):
                raise ValueError("badly formed help string")

        def add_and_check(parser, *names, **options):
            parser._check_help(add(parser, *names, **options))

        monkeypatch.setattr(argparse.ArgumentParser, "_check_help", check, raising=False)
        monkeypatch.setattr(argparse.ArgumentParser, "add_argument", add_and_check)
    with pytest.raises(SystemExit) as stop:
        train("--help")
    assert stop.value.code == 0 and "Train a robust PCA network" in capsys.readouterr().out
