import json
import shutil
import signal
import sys
from pathlib import Path

import pytest
import torch
from hydra import compose, initialize_config_dir
from hydra.utils import instantiate
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lrpca import load_pretrained
from lrpca.bundled import bundled_folder
from lrpca.network.checkpoint import save_checkpoint, training_config
from lrpca.network.paper import PaperNetwork
from lrpca.network.unfolded import UnfoldedNetwork

TINY = ("data.size=60", "data.rank=2")
ONE_SEARCH = (*TINY, "tail.problems=2", "tail.grid.beta=[0.9,1.0]", "tail.grid.phi=[0.3,0.8]")
MODELS = sorted(path.stem for path in (bundled_folder("configs") / "model").glob("*.yaml"))


def weights(path):
    return load_pretrained(path).state_dict()


def held_out_errors(folder):
    return json.loads(Path(folder, "summary.json").read_text())["held_out_error"]


def test_a_run_learns_logs_and_exports(train, tmp_path):
    train(*ONE_SEARCH, "fit.stage_steps=15", f"output={tmp_path}/run")
    train(*ONE_SEARCH, "fit.learning_rate=1e-9", "fit.inherit=false", "output=untrained")
    assert held_out_errors("run")[2] < 0.7 * held_out_errors("untrained")[2]

    torch.testing.assert_close(weights("run/last.ckpt"), weights("run/model.safetensors"))
    assert training_config("run/model.safetensors")["fit"]["stage_steps"] == 15
    assert str(tmp_path).encode() not in Path("run/model.safetensors").read_bytes()
    events = EventAccumulator("run").Reload()
    assert [event.step for event in events.Scalars("loss")] == list(range(45))
    schedule = load_pretrained("run/model.safetensors").schedule()
    assert events.Scalars("threshold/02")[-1].value == pytest.approx(schedule["threshold"][2])
    # The search logs to a second file, whose name may sort first: ".100" before ".99".
    latest = max(events.Scalars("phi/00"), key=lambda event: event.wall_time)
    assert latest.value == pytest.approx(schedule["phi"][0])


def test_a_killed_run_resumes_in_mid_stage_to_the_same_weights(train, start_training, capsys):
    settings = (*ONE_SEARCH, "fit.stage_steps=20", "save_every=3")
    process = start_training(*settings, "output=killed")
    assert any(line.startswith("step 24/") for line in process.stderr)
    process.kill()
    assert process.wait() == (1 if sys.platform == "win32" else -signal.SIGKILL)
    assert 24 <= torch.load("killed/last.ckpt")["global_step"] < 60
    assert not Path("killed/model.safetensors").exists()

    train(*settings, "output=killed")
    said = capsys.readouterr().err
    assert "Resuming" in said and "step 24/" not in said
    train(*settings, "output=whole")
    resumed, whole = weights("killed/model.safetensors"), weights("whole/model.safetensors")
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)


def test_a_run_killed_during_the_search_searches_again(train):
    train(*ONE_SEARCH, "output=run")
    finished = weights("run/model.safetensors")
    Path("run/model.safetensors").unlink()
    train(*ONE_SEARCH, "output=run")
    torch.testing.assert_close(weights("run/model.safetensors"), finished, rtol=0, atol=0)


@pytest.mark.skipif(sys.platform == "win32", reason="names the loopback interface")
def test_two_processes_learn_what_one_does_with_twice_the_batch(train, start_training):
    process = start_training(*ONE_SEARCH, "trainer.devices=2", "output=two")
    _, said = process.communicate(timeout=240)
    assert process.returncode == 0, said
    train(*ONE_SEARCH, "fit.batch=2", "output=one")
    two, one = weights("two/model.safetensors"), weights("one/model.safetensors")
    torch.testing.assert_close(two, one, rtol=0, atol=1e-4)


def test_each_command_has_its_own_folder_and_nothing_is_overwritten(train, capsys):
    train(*ONE_SEARCH)
    (first,) = Path("runs").glob("synthetic-*/model.safetensors")
    content = first.read_bytes()
    train(*ONE_SEARCH)
    assert "finished already" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        train(*ONE_SEARCH, "seed=1", f"output={first.parent}")
    assert "other values of seed" in capsys.readouterr().err
    assert first.read_bytes() == content

    train(*ONE_SEARCH, "seed=1")
    (second,) = set(Path("runs").glob("*/model.safetensors")) - {first}
    assert weights(first)["layers.0.log_step"] != weights(second)["layers.0.log_step"]


@pytest.mark.parametrize(
    ("overrides", "learners"),
    [
        (["fit=end_to_end", "fit.stage_steps=0", "fit.joint_steps=3"], {"initial", "layers"}),
        (["loss.kind=squared", "loss.over=last", "fit.window=1"], {"initial", "layers"}),
        (["tail=gradient", "tail.steps=3", "fit.stage_steps=0"], {"tail"}),
    ],
)
def test_a_run_from_a_checkpoint_moves_what_it_should(train, overrides, learners):
    start = PaperNetwork(3, guarded=False)
    start.initial.log_threshold.data.zero_()
    save_checkpoint(start, "start.safetensors")
    train(*TINY, *overrides, "++tail.grid=null", "init=start.safetensors", "output=run")
    after = weights("run/model.safetensors")
    moved = {name for name, value in start.state_dict().items() if after[name] != value}
    assert moved == {name for name in after if name.split(".")[0] in learners}


@pytest.mark.parametrize("override", ["model.layers=0", "model.recurrent=false"])
def test_recurrent_only_and_feedforward_only_train(train, override):
    train(*ONE_SEARCH, override, "output=run")
    errors = held_out_errors("run")
    assert len(errors) == 3 and errors[-1] < errors[0]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("fit.batch=0", "fit.batch must be a whole number"),
        ("+fit.epochs=3", "epochs"),
        ("trainer.devices=0", "devices"),
        ("fit.stage_steps=0", "nothing to train"),
        ("loss.kind=huber", "loss.kind must be one of"),
        ("model.layers=-1", "layers is a whole number"),
        ("data.density=10", "density is the share"),
        ("tail.grid.phi=[0]", "tail.grid.phi needs values"),
        ("+tail.grid.gamma=[1]", "tail.grid names 'gamma'"),
        ("init=nowhere", "no checkpoint 'nowhere'"),
        ("experiment=virat", "needs data.root="),
        ("output=..", "not a training run"),
    ],
)
def test_bad_settings_exit_with_one_line(train, capsys, override, message):
    with pytest.raises(SystemExit) as stop:
        train(override)
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 2 and message in line
    assert not Path("runs").exists()


@pytest.mark.parametrize("model", [x for x in MODELS if x != "custom"])  # That is the user's.
def test_every_model_config_builds_a_network(model):
    with initialize_config_dir(str(bundled_folder("configs")), version_base="1.3"):
        assert isinstance(instantiate(compose("train", [f"model={model}"]).model), UnfoldedNetwork)


def test_a_run_of_format_1_resumes(train):
    # The first release left this folder, one step short of the end. Never write it again.
    shutil.copytree(Path(__file__).with_name("format-1-run"), "run")
    before = load_pretrained("run/last.ckpt").state_dict()
    train("model=adaptive", "data.size=40", "tail.steps=2", "save_every=13", "output=run")
    after = weights("run/model.safetensors")
    assert torch.equal(after["initial.log_threshold"], before["initial.log_threshold"])
    assert not torch.equal(after["tail.log_threshold"], before["tail.log_threshold"])
    shipped = load_pretrained("default").covariance.state_dict()
    torch.testing.assert_close({name: after[f"covariance.{name}"] for name in shipped}, shipped)
