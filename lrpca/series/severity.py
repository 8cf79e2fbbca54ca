"""How bad each moment is. That ranks the incidents; whether there is one is for the limits to say.

    size²(t) = the mean, over the columns and the widths of stretch, of (departure / unit)²
    severity(t) = size(t) + max(size(t) − record(t), 0)

The record is the greatest size so far, so the first of several like faults ranks above its repeats.
"""

import numpy as np

from lrpca.core.residuals.scores import OUTLIER_SCORE


def with_records(size: np.ndarray, records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The severity, and the records to go on with.

    `records` are those of the steps just before. A record counts only after that many steps, so
    that the onset of an incident is not the precedent for its peak.
    """
    running = np.maximum.accumulate(np.append(records, size))
    return size + (size - running[: len(size)]).clip(0), running[len(size) :]


def time_scores(alarm: np.ndarray, severity: np.ndarray) -> np.ndarray:
    """In the order of the severity: over 3.5 where a column has an alarm, and else under it."""
    calm = OUTLIER_SCORE * np.tanh(severity / OUTLIER_SCORE)
    return np.where((alarm > OUTLIER_SCORE).any(1), OUTLIER_SCORE + severity, calm)
