"""Real data that our dependencies carry, faults to plant in it, and the error against the truth."""

from typing import NamedTuple

import cv2
import numpy as np
import pandas as pd
from matplotlib.cbook import get_sample_data
from sklearn import datasets
from sklearn.metrics import average_precision_score
from tensorly.datasets import load_indian_pines, load_kinetic

import lrpca
from benchmarks.video_scenes import OBJECT, f_measure


def photograph(name, shrink=1):
    picture = datasets.load_sample_image(f"{name}.jpg")
    return cv2.resize(picture, None, fx=1 / shrink, fy=1 / shrink, interpolation=cv2.INTER_AREA)


def _recording(name, dtype):
    return np.fromfile(get_sample_data(name, asfileobj=False), dtype)


def _stocks():
    prices = pd.read_csv(get_sample_data("Stocks.csv", asfileobj=False), comment="#", index_col=0)
    return np.log(prices[["IBM", "AAPL", "MSFT", "XRX", "ADBE", "^GSPC", "^IXIC"]].dropna().values)


DATA = {
    "cancer": lambda: datasets.load_breast_cancer().data,
    "wine": lambda: datasets.load_wine().data,
    "digits": lambda: (X := datasets.load_digits().data[:600])[:, X.std(0) > 1],
    "spectra": lambda: load_indian_pines().tensor[::6, ::6, ::3].reshape(625, -1),
    "terrain": lambda: get_sample_data("jacksboro_fault_dem.npz")["elevation"][::3, ::3],
    "eeg": lambda: _recording("eeg.dat", np.float64).reshape(-1, 4),
    "membrane": lambda: _recording("membrane.dat", np.float32)[2000:4000, None],
    "stocks": _stocks,
    "flower": lambda: photograph("flower", 4)[10:90, 40:120],
    "cube": lambda: load_indian_pines().tensor[:36, :36, ::8],
    "fluorescence": lambda: load_kinetic().tensor[0],
}


class Errors(NamedTuple):
    repair: float
    """The rms error at the spikes, in deviations of each column, or of a whole tensor."""
    fill: float
    """The same at the gaps."""
    missed: float
    """The share of the spikes that is not flagged."""
    false: float
    """The share of the untouched cells that is flagged."""


class Faulty:
    """5% of the cells have a spike of 2 to 6 deviations, and 10% are missing."""

    def __init__(self, clean):
        self.clean, rng = np.asarray(clean, np.float64), np.random.default_rng(0)
        self.unit = self.clean.std(0 if self.clean.ndim == 2 else None)
        chance = rng.random(self.clean.shape)
        self.spiked, self.hidden = chance < 0.05, chance > 0.9
        spikes = rng.uniform(2, 6, chance.shape) * rng.choice([-1, 1], chance.shape) * self.unit
        values = np.where(self.hidden, np.nan, self.clean + self.spiked * spikes)
        self.values = values.astype(np.float32)

    def errors(self, result):
        squares = np.square((result.low_rank - self.clean) / self.unit)
        repair, fill = (np.sqrt(squares[at].mean()) for at in (self.spiked, self.hidden))
        untouched = ~self.spiked & ~self.hidden
        flagged = result.outliers
        return Errors(repair, fill, 1 - flagged[self.spiked].mean(), flagged[untouched].mean())


def new_rows(name, method="lrpca"):
    """Fit on every other row: the share of the spikes in the rest that its scores rank wrongly."""
    clean = DATA[name]()
    faulty = Faulty(clean[np.random.default_rng(0).permutation(len(clean))])
    model = lrpca.RobustPCA(method=method).fit(faulty.values[::2])
    scores, seen = model.score_cells(faulty.values[1::2]), ~faulty.hidden[1::2]
    return 1 - average_precision_score(faulty.spiked[1::2][seen], scores[seen])


def crossing(pan=0, count=24):
    """Frames in which a flower crosses a temple under changing light, and their labels."""
    rng, view = np.random.default_rng(0), photograph("china", 3).astype(float)
    flower, disc = photograph("flower", 12)[6:34, 13:41], np.hypot(*np.ogrid[-14:14, -14:14]) < 13
    frames = np.array([view[30:126, pan * k : pan * k + 128] for k in range(count)])
    labels = np.zeros(frames.shape[:3], np.uint8)
    for k, (frame, label) in enumerate(zip(frames, labels, strict=True)):
        box = np.s_[20 + k : 48 + k, 4 * k : 4 * k + 28]
        frame[box][disc], label[box][disc] = flower[disc], OBJECT
        frame *= 0.85 + 0.1 * np.sin(k / 3)
    return np.rint(rng.normal(frames, 2)).clip(0, 255).astype(np.uint8), labels


def mask_quality(frames, labels, **options):
    return f_measure((frame.mask for frame in lrpca.separate(frames, **options)), labels)
