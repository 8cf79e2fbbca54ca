import numpy as np
import pytest

from lrpca.video.objects.mosaic import busy_mosaic

SHAPE = (301, 403)


def mosaic_of(boxes, contrast=40, sigma=1.0, sensitivity=1.0):
    background = np.full((*SHAPE, 3), 100, np.float32)
    image = background.astype(np.uint8)
    for box in boxes:
        image[box] += contrast
    noise = np.full((4, *SHAPE), sigma**2, np.float32)
    return busy_mosaic(image, background, noise, 255.0, sensitivity)


@pytest.mark.parametrize("seed", range(5))
def test_tiles_cover_every_object_and_do_not_overlap_in_the_mosaic(seed):
    rng = np.random.default_rng(seed)
    corners = [(0, 0), (293, 395), *rng.integers(0, (290, 390), (5, 2))]
    boxes = [np.s_[y : y + rng.integers(8, 50), x : x + rng.integers(8, 30)] for y, x in corners]
    mosaic = mosaic_of(boxes)
    covered, used = np.zeros(SHAPE, bool), np.zeros(mosaic.shape, int)
    for box, place in mosaic.tiles:
        assert covered[box].shape == used[place].shape
        covered[box] = True
        used[place] += 1
    assert all(covered[box].all() for box in boxes)
    assert used.max() == 1


def test_a_busy_frame_is_taken_whole():
    assert mosaic_of([np.s_[20:280, 30:380]]) is None


def test_noise_hides_only_what_is_faint_and_sensitivity_brings_that_back():
    box = [np.s_[50:70, 50:70]]
    assert not mosaic_of(box, contrast=8, sigma=3).tiles
    assert mosaic_of(box, contrast=8, sigma=3, sensitivity=2).tiles
    assert mosaic_of(box, contrast=20, sigma=30).tiles
