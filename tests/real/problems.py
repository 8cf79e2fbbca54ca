import numpy as np


def decaying(m=400, n=40, seed=0, spikes=0.04):
    """Data with no rank, in mixed units; it with spikes; and where those are."""
    rng = np.random.default_rng(seed)
    clean = (rng.standard_normal((m, n)) / np.arange(1, n + 1)) @ rng.standard_normal((n, n))
    clean = (clean + 3) * np.logspace(-1, 1, n)
    hit = rng.random(clean.shape) < spikes
    return clean, clean + hit * rng.choice([-5, 5], clean.shape) * clean.std(0), hit


def error(found, clean, at):
    """In column deviations."""
    return np.sqrt(np.mean(np.square(((found - clean) / clean.std(0))[at])))
