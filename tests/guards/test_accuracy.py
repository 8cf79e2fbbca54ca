"""Each task, with no options, on real data with planted faults.

The figures are those measured when they were last improved. A change may move them a little by
chance. Lower one when a change gains, and raise none without saying why.
"""

import pytest

import lrpca
from tests.guards.measures import DATA, Errors, Faulty, crossing, mask_quality, new_rows

CELLS = {
    (lrpca.decompose, "wine"): Errors(0.887, 0.622, 0.133, 0.0031),
    (lrpca.decompose, "cancer"): Errors(0.500, 0.443, 0.030, 0.0024),
    (lrpca.decompose, "digits"): Errors(0.633, 0.616, 0.090, 0.0031),
    (lrpca.decompose, "spectra"): Errors(0.348, 0.325, 0.013, 0.0096),
    (lrpca.decompose, "terrain"): Errors(0.236, 0.214, 0.0, 0.0),
    (lrpca.decompose_series, "eeg"): Errors(0.367, 0.459, 0.018, 0.0029),
    (lrpca.decompose_series, "membrane"): Errors(0.207, 0.159, 0.036, 0.0030),
    (lrpca.decompose_series, "stocks"): Errors(0.212, 0.061, 0.0, 0.0009),
    (lrpca.decompose_tensor, "flower"): Errors(0.106, 0.102, 0.0, 0.0031),
    (lrpca.decompose_tensor, "cube"): Errors(0.082, 0.092, 0.0, 0.0507),
    (lrpca.decompose_tensor, "fluorescence"): Errors(0.067, 0.062, 0.0, 0.0002),
}


@pytest.mark.parametrize(("task", "name"), CELLS)
def test_spikes_are_flagged_and_repaired_and_gaps_are_filled(task, name):
    faulty, known = Faulty(DATA[name]()), CELLS[task, name]
    found = faulty.errors(task(faulty.values))
    assert found.repair < 1.08 * known.repair, found
    assert found.fill < 1.08 * known.fill, found
    assert found.missed < known.missed + 0.025, found
    assert found.false < 1.2 * known.false + 0.002, found


@pytest.mark.parametrize(
    ("name", "known"), [("wine", 0.037), ("cancer", 0.013), ("digits", 0.026), ("spectra", 0.026)]
)
def test_spikes_in_new_rows_are_ranked_first(name, known):
    assert new_rows(name) < 1.15 * known + 0.003


@pytest.mark.parametrize(("pan", "known"), [(0, 0.942), (3, 0.941)], ids=["fixed", "panning"])
def test_an_object_is_cut_out_of_a_video(pan, known):
    assert mask_quality(*crossing(pan)) > known - 0.015
