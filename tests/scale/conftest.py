import numpy as np
import pytest


@pytest.fixture
def problem():
    def make(m, n, rank=3, noise=0.0, missing=0.0):
        """The truth, the data, and where the data has outliers."""
        rng = np.random.default_rng(0)
        truth = rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n))
        spikes = rng.random((m, n)) < 0.1
        sizes = rng.uniform(1, 10, (m, n)) * rng.choice([-1, 1], (m, n))
        Y = truth + spikes * sizes + noise * rng.standard_normal((m, n))
        Y[rng.random((m, n)) < missing] = np.nan
        return truth, Y.astype(np.float32), spikes & ~np.isnan(Y)

    return make
