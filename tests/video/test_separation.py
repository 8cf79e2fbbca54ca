import gc
import tempfile
import weakref
from functools import partial

import cv2
import numpy as np
import pytest
import torch

import lrpca
from benchmarks.video_scenes import f_measure
from lrpca.kernels.cuda import trial
from lrpca.network.masks import MaskLayer
from lrpca.video import separation, windows
from lrpca.video.workspace import parallel
from lrpca.video.workspace.shelf import Shelf
from tests.kernels.test_triton_devices import CUDA, PretendDevice, is_tagged


def masks_of(frames, **options):
    return np.array([frame.mask for frame in lrpca.separate(frames, **options)])


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x[..., 1],
        lambda x: x.astype(np.uint16) * 257,
        lambda x: x[..., 1].astype(np.uint16) + 30_000,  # All within one step of 8 bits.
        lambda x: x / np.float32(255),
    ],
)
def test_results_have_the_type_and_units_of_the_frames(crossing, ground, convert):
    scene = crossing()
    frames = list(lrpca.separate(convert(scene.frames)))
    assert f_measure((frame.mask for frame in frames), scene.labels) > 0.9
    frame, truth = frames[5], convert(np.rint(ground).astype(np.uint8))
    assert (frame.background.shape, frame.background.dtype) == (truth.shape, truth.dtype)
    assert np.abs(frame.background - truth.astype(float)).mean() < 0.06 * truth.std()
    np.testing.assert_array_equal(frame.foreground[frame.mask], frame.image[frame.mask])
    assert not frame.foreground[~frame.mask].any()


@pytest.mark.parametrize("shape", [(480, 640), (451, 601)])
def test_large_frames_get_sharp_backgrounds_and_masks_in_place(shape):
    ground = np.random.default_rng(0).integers(60, 120, shape, np.uint8)
    frames = np.array([ground] * 5)
    for number, frame in enumerate(frames):
        frame[200:300, 100 * number : 100 * number + 80] = 250
    for frame in lrpca.separate(frames):
        assert f_measure([frame.mask], [(frame.image == 250) * 255]) > 0.97
        assert np.abs(frame.background - ground.astype(int)).max() <= 2


@pytest.mark.parametrize("shape", [(2, 1, 1), (3, 2, 50, 3), (8, 17, 13)])
@pytest.mark.parametrize("level", [0, 255])
def test_still_and_tiny_clips(shape, level):
    for frame in lrpca.separate(np.full(shape, level, np.uint8)):
        assert not frame.mask.any()
        assert np.abs(frame.background.astype(int) - level).max() <= 1


def test_sensitivity_finds_fainter_objects(crossing):
    # On plain ground: a brighter patch through which the texture shows is taken for light.
    objects = crossing().labels > 0
    faint = np.random.default_rng(0).normal(120 + 4 * objects, 3).round().astype(np.uint8)
    assert not masks_of(faint, sensitivity=0.2).any()
    masks = masks_of(faint, sensitivity=2.5)
    assert masks[objects].mean() > 0.4
    assert masks[~objects].mean() < 0.05


def test_threads_do_not_change_the_masks(crossing):
    frames, threads = crossing().frames, torch.get_num_threads()
    try:
        masks = [masks_of(frames) for count in (1, 3) if torch.set_num_threads(count) is None]
    finally:
        torch.set_num_threads(threads)
    np.testing.assert_array_equal(*masks)


def test_long_clips_follow_slow_change_smoothly_and_hold_few_scenes(monkeypatch, crossing, ground):
    scenes, most_alive, fit_scene = [], 0, separation.fit_scene

    def fit_and_watch(*arguments, **options):
        scene = fit_scene(*arguments, **options)
        scenes.append(weakref.ref(scene))
        return scene

    monkeypatch.setattr(separation, "fit_scene", fit_and_watch)
    monkeypatch.setattr(separation, "Windows", partial(windows.Windows, block_frames=25))
    # At rank 1, only the move from window to window can follow this change.
    grounds = np.linspace(ground, 0.6 * ground + 0.4 * cv2.flip(ground, 0), 125)
    scene = crossing([3 * number % 80 for number in range(125)], grounds=grounds)
    backgrounds = []
    for frame in lrpca.separate(scene.frames, rank=1):
        backgrounds.append(frame.background.astype(int))
        if frame.number % 25 == 0:
            gc.collect()
            most_alive = max(most_alive, sum(alive() is not None for alive in scenes))
    assert len(scenes) == 4
    assert most_alive <= 2
    assert np.abs(backgrounds - grounds).mean(axis=(1, 2, 3)).max() < 2.5
    assert np.abs(np.diff(backgrounds, axis=0)).mean(axis=(1, 2, 3)).max() < 0.5


@pytest.mark.parametrize("method", ["lrpca-paper", "altproj", "pcp"])
def test_other_methods(crossing, method):
    scene = crossing()
    assert f_measure(masks_of(scene.frames, method=method, rank=2), scene.labels) > 0.95


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"end": 1}, "at least two"),
        ({"rank": 0}, "rank"),
        ({"rank": 21}, "20 frames"),
        ({"method": "svd"}, "unknown method"),
        ({"method": torch.nn.Identity()}, "Identity is a plain module"),
        ({"sensitivity": 0}, "sensitivity"),
        ({"camera": "handheld"}, "unknown camera"),
    ],
)
def test_refused_options(crossing, options, cause):
    with pytest.raises(ValueError, match=cause):
        masks_of(crossing().frames, **options)


def test_a_stream_is_sent_to_the_live_model(crossing):
    with pytest.raises(TypeError, match="BackgroundModel"):
        lrpca.separate(iter(crossing().frames))


@pytest.mark.parametrize("room", [True, False])
def test_large_key_frames_come_back_whole_with_or_without_a_disk(room, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path if room else tmp_path / "absent"))
    frames = np.random.default_rng(0).integers(0, 60000, (3, 700, 500), np.uint16)[:, ::-1]
    shelf = Shelf()
    kept = [shelf.put(frame) for frame in frames]
    assert isinstance(kept[0], np.ndarray) != room
    np.testing.assert_array_equal([frame[:] for frame in kept], frames)
    np.testing.assert_array_equal(kept[1][690:720], frames[1, 690:])
    assert not list(tmp_path.iterdir())


def test_the_mask_layer_runs_on_the_chosen_device(crossing, monkeypatch):
    monkeypatch.setattr(trial, "triton_works", lambda *_: False)
    monkeypatch.setattr(parallel, "_MOST_THREADS", 1)  # The pretence holds for one thread.
    frames, there, forward = crossing(range(0, 80, 12)).frames, [], MaskLayer.forward
    usual = masks_of(frames)

    def watched(layer, planes):
        there.append(is_tagged(planes) and is_tagged(layer.stem.weight))
        return forward(layer, planes)

    monkeypatch.setattr(MaskLayer, "forward", watched)
    with PretendDevice():
        masks = masks_of(frames, device=CUDA)
    assert there
    assert all(there)
    assert np.mean(masks != usual) < 1e-3
