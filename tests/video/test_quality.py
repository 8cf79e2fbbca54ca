import cv2
import numpy as np
import pytest

import lrpca
from benchmarks import video_scenes as scenes
from benchmarks.video_quality import temporal_median
from lrpca.video.demo import Street


def score(scene, **options):
    masks = (frame.mask for frame in lrpca.separate(scene.frames, **options))
    return scenes.f_measure(masks, scene.labels)


def test_the_score_counts_shadow_as_background_and_skips_unscored_pixels():
    labels = np.array([[[255, 255, 255, 50, 0, 85, 170]]])
    mask = np.array([[1, 1, 0, 1, 0, 1, 1]], bool)
    assert scenes.f_measure([mask], labels) == pytest.approx(4 / 6)


@pytest.mark.parametrize("harder", [scenes.with_shadows, scenes.with_shake, scenes.six_frames])
def test_shadows_shake_and_few_frames(crossing, harder):
    assert score(harder(crossing())) > 0.9


def test_very_little_foreground(crossing):
    assert score(crossing(size=(6, 5))) > 0.85


def test_a_figure_that_stands_for_most_of_the_clip_leaves_no_ghost(crossing, ground):
    scene = crossing([10] * 22 + list(range(30, 80, 6)))
    frames = list(lrpca.separate(scene.frames))
    assert scenes.f_measure((frame.mask for frame in frames), scene.labels) > 0.95
    assert max(np.abs(frame.background - ground).max() for frame in frames) < 8


def test_a_plain_grey_object_is_not_taken_for_a_shadow(crossing):
    scene = crossing()
    scene.frames[:] = np.where(scene.labels[..., None], 70, 150)
    assert score(scene) > 0.95


def test_a_lamp_that_lights_a_part_of_the_scene(crossing, ground):
    down, across = np.indices(ground.shape[:2])
    pool = np.exp(-((down - 40) ** 2 + (across - 50) ** 2) / 500)[..., None]
    grounds = [ground * (0.7 + 0.5 * pool * (number > 11)) for number in range(20)]
    assert score(crossing(grounds=grounds)) > 0.95


def test_light_that_burns_out_a_part_of_the_scene(crossing, ground):
    ground = ground * np.where(np.arange(ground.shape[1]) > 60, 1.5, 0.6)[:, None]
    grounds = [ground * (1.8 if number > 9 else 1) for number in range(20)]
    assert score(crossing([7 * number % 80 for number in range(20)], grounds=grounds)) > 0.95


def test_black_frames_at_the_start(crossing):
    scene = crossing()
    scene.frames[:3], scene.labels[:3] = 0, 0
    assert score(scene) > 0.95


def test_the_demo_scene():
    street, numbers = Street(), range(0, 150, 10)
    frames, truths = list(lrpca.separate(street[::10])), list(map(street.truth, numbers))
    labels = np.array([mask * 255 for _, mask in truths])
    assert scenes.f_measure((frame.mask for frame in frames), labels) > 0.93
    for frame, (background, mask) in zip(frames, truths, strict=True):
        # Less for one frame: where two cars pass, the mask layer fills in the shadow between them.
        assert scenes.f_measure([frame.mask], [mask * 255]) > 0.895
        assert np.abs(frame.background - background.astype(int)).mean() < 1.5


@pytest.mark.parametrize(
    ("name", "step", "least"),
    [
        ("cdnet_highway", 50, 0.91),
        ("cdnet_fall", 5, 0.9),
        ("sbi_HallAndMonitor", 10, 0.85),
        ("sbi_CaVignal", 8, 0.9),
    ],
)
def test_public_scenes(data_dir, name, step, least):
    assert score(scenes.load_scene(name, data_dir, step)) > least


def test_holds_under_changing_light_where_the_median_fails(data_dir):
    scene = scenes.with_changing_light(scenes.load_scene("sbi_HallAndMonitor", data_dir, 10))
    assert scenes.f_measure(temporal_median(scene.frames), scene.labels) < 0.3
    assert score(scene) > 0.8


def test_faces_lose_their_highlights_but_keep_their_light(data_dir):
    frames = list(lrpca.separate(data_dir / "faces", scale=0.5))
    faces, lifted = (
        np.array([getattr(f, a) for f in frames], int) for a in ("image", "background")
    )
    assert np.median(np.abs(faces - lifted)) < 5
    # Only those that are lit from behind, and are little but highlights, go dark.
    assert (lifted.mean((1, 2)) < 0.7 * faces.mean((1, 2))).sum() <= 8

    # The light glints on the tip of the nose in a different place in each photograph.
    def glint(images):
        noses = images[:, 42:60, 32:52].astype(np.uint8)
        return np.mean([(nose - cv2.medianBlur(nose, 7).astype(int)).max() for nose in noses])

    assert glint(lifted) < 0.7 * glint(faces)
