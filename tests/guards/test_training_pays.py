"""Each trained part beats its untrained self, with all other parts left as they are shipped."""

import numpy as np
import pytest
import torch

import lrpca
from tests.guards.measures import DATA, Faulty, crossing, mask_quality, new_rows


def untrained(name, part, but=()):
    """The shipped network, with first values for the weights whose names start with `part`."""
    network = lrpca.load_pretrained(name)
    torch.manual_seed(0)
    first = type(network)(**network.config()).state_dict()
    chosen = {
        key: x for key, x in first.items() if key.startswith(part) and not key.startswith(but)
    }
    assert chosen
    network.load_state_dict(network.state_dict() | chosen)
    return network


@pytest.mark.filterwarnings("ignore::lrpca.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "outliers", "layers", "most"),
    [
        ("paper-10", 0.1, 4, 1e-4),
        ("paper-20", 0.2, 5, 1e-4),
        ("paper-30", 0.3, 6, 1e-4),
        ("default", 0.1, 2, 4e-4),
        ("default", 0.6, 4, 1e-4),
    ],
)
def test_the_layers_for_exact_recovery(name, outliers, layers, most):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 5)) @ rng.normal(size=(5, 400))
    Y = X + (rng.random(X.shape) < outliers) * rng.uniform(-1, 1, X.shape) * np.abs(X).mean()

    def error(network):
        result = lrpca.decompose(Y.astype(np.float32), 5, method=network, max_iter=layers)
        return np.linalg.norm(result.low_rank - X) / np.linalg.norm(X)

    before = error(untrained(name, ("initial.", "layers.", "tail.")))
    assert error(lrpca.load_pretrained(name)) < min(most, before / 10)


def test_the_layers_for_real_data():
    network, ratios = untrained("default", "covariance.", but="covariance.placement."), []
    for name in ("cancer", "digits", "spectra"):
        faulty = Faulty(DATA[name]())
        after, before = (
            faulty.errors(lrpca.decompose(faulty.values, method=x)) for x in ("lrpca", network)
        )
        ratios.append(np.divide(after, before))
    repair, fill, _, false = np.mean(ratios, 0)
    assert repair < 0.93 and fill < 0.96 and false < 0.5


def test_the_placement_of_new_rows():
    network, names = untrained("default", "covariance.placement."), ("cancer", "digits", "spectra")
    assert np.mean([new_rows(name) / new_rows(name, network) for name in names]) < 0.7


def test_the_mask_network():
    network, clip = lrpca.load_pretrained("video"), crossing()
    torch.manual_seed(0)
    network.masks = type(network.masks)()
    assert mask_quality(*clip) > mask_quality(*clip, method=network) + 0.5
