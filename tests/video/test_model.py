import copy
from pathlib import Path

import cv2
import numpy as np
import pytest

import lrpca
from benchmarks.video_scenes import f_measure
from lrpca.video import model as live


@pytest.fixture(scope="module")
def fitted(crossing):
    return lrpca.BackgroundModel().fit(iter(crossing().frames))


@pytest.fixture
def model(fitted):
    return copy.copy(fitted)


def test_new_frames_under_new_light(model, crossing, ground):
    scene = crossing([70, 3, 41], grounds=[ground, 0.5 * ground, ground * (1.2, 1.0, 0.8)])
    assert f_measure((model.apply(frame).mask for frame in scene.frames), scene.labels) > 0.95


def test_a_knock_to_the_camera(model, crossing):
    scene = crossing([40])
    frame, label = (np.roll(part[0], (2, -3), axis=(0, 1)) for part in scene)
    assert f_measure([model.apply(frame).mask], [label]) > 0.9


@pytest.mark.parametrize("learn", [True, False])
def test_follows_slow_change_only_when_learning(model, ground, learn):
    changed = ground.copy()
    changed[10:30, 10:40] += (30, -30, -30)  # In hue, since light alone raises no alarm.
    frames = np.rint(np.linspace(ground, changed, 400)).astype(np.uint8)
    alarms = [model.apply(frame, learn=learn).mask.any() for frame in frames]
    assert any(alarms) != learn


def test_what_stays_long_enough_becomes_background(monkeypatch, model, crossing):
    monkeypatch.setattr(live, "_STAY_LIMIT", 30)
    alarms = [model.apply(frame).mask.any() for frame in crossing([30] * 40).frames]
    assert alarms == [True] * 30 + [False] * 10


@pytest.mark.parametrize("size", [(96, 72), (640, 400)])
def test_a_loaded_model_carries_on_exactly(tmp_path, crossing, size):
    frames = [cv2.resize(frame, size) for frame in crossing().frames]
    model = lrpca.BackgroundModel(sensitivity=1.5).fit(frames[::4])
    for frame in frames[:7]:
        model.apply(frame)
    model.save(tmp_path / "hall é.safetensors")
    loaded = lrpca.BackgroundModel.load(tmp_path / "hall é.safetensors")
    for frame in frames[7:12]:
        ours, theirs = model.apply(frame), loaded.apply(frame)
        assert ours.number == theirs.number
        np.testing.assert_array_equal(ours.mask, theirs.mask)
        np.testing.assert_array_equal(ours.background, theirs.background)


def test_a_model_of_format_1_still_loads(crossing, ground):
    model = lrpca.BackgroundModel.load(Path(__file__).with_name("format-1.safetensors"))
    scene = crossing([70, 3, 41])
    frames = [model.apply(frame[::2, ::2]) for frame in scene.frames]
    assert (model.sensitivity, frames[0].number) == (1.5, 2)
    assert f_measure((frame.mask for frame in frames), scene.labels[:, ::2, ::2]) > 0.9
    assert np.abs(frames[0].background - ground[::2, ::2]).mean() < 1


def test_a_model_keeps_the_mask_layer_that_it_was_fitted_with(tmp_path, crossing):
    network, frames = lrpca.load_pretrained("video"), crossing().frames
    network.masks.head.bias.data -= 100  # It finds nothing.
    lrpca.BackgroundModel(method=network).fit(frames).save(tmp_path / "model")
    assert not lrpca.BackgroundModel.load(tmp_path / "model").apply(frames[5]).mask.any()


def test_saving_does_not_overwrite_unasked(tmp_path, model):
    (path := tmp_path / "model").write_text("mine")
    with pytest.raises(FileExistsError):
        model.save(path)
    assert path.read_text() == "mine"
    model.save(path, overwrite=True)
    assert [entry.name for entry in tmp_path.iterdir()] == ["model"]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: data[:-9], "damaged"),
        (lambda data: b"\x80\x04not a model", "damaged"),
        (lambda data: data.replace(b"[72, 96, 3]", b"[72, 99, 3]"), "damaged"),
        (lambda data: data.replace(b'format_version\\": 2', b'format_version\\": 3'), "upgrade"),
    ],
)
def test_bad_files(tmp_path, model, spoil, cause):
    model.save(path := tmp_path / "model")
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(ValueError, match=cause):
        lrpca.BackgroundModel.load(path)


def test_misuse(model):
    with pytest.raises(ValueError, match="call fit"):
        lrpca.BackgroundModel().apply(np.zeros((8, 8)))
    with pytest.raises(ValueError, match=r"\(72, 96, 3\).*\(72, 96\)"):
        model.apply(np.zeros((72, 96), np.uint8))
