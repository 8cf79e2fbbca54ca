"""Averages of NumPy arrays that pass over gaps, which are NaN. Of nothing, they are NaN."""

import numpy as np


def filled(values: np.ndarray) -> np.ndarray:
    """With zeros at the gaps. `np.nan_to_num` takes several passes more."""
    return np.where(values == values, values, 0)


def quantile(values: np.ndarray, level: float, axis: int = 0) -> np.ndarray:
    """As `np.nanquantile`, which loops in Python over the other axes and warns of empty ones."""
    ordered = np.sort(values, axis)
    place = level * ((ordered == ordered).sum(axis, keepdims=True) - 1).clip(0)
    low, high = (
        np.take_along_axis(ordered, side(place).astype(int), axis) for side in (np.floor, np.ceil)
    )
    return (low + (high - low) * (place % 1)).squeeze(axis)


def median(values: np.ndarray, axis: int = 0) -> np.ndarray:
    return quantile(values, 0.5, axis)


def typical_size(values: np.ndarray, level: float = 0.5) -> np.ndarray:
    """A quantile of each column's magnitudes, without the zeros that ties would fill it with."""
    return quantile(np.abs(np.where(values == 0, np.nan, values)), level)


def mean(values: np.ndarray, axis: int = 0) -> np.ndarray:
    return ratio(filled(values).sum(axis), (values == values).sum(axis), np.nan)


def ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    out = np.full(np.broadcast_shapes(np.shape(top), np.shape(bottom)), otherwise, float)
    return np.divide(top, bottom, out=out, where=bottom > 0)
