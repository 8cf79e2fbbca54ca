import numpy as np
import pytest
import torch

import lrpca
from lrpca.network.masks.evidence import evidence
from lrpca.network.masks.fused import fused_evidence


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize(("shape", "white"), [((19, 23), 255.0), ((1, 4), 4000.0)])
def test_the_fused_evidence_is_the_plain_one(shape, white, moving):
    rng = np.random.default_rng(0)
    image, background = (white * rng.random((2, *shape, 3))).astype(np.float32)
    noise = 50 * rng.random((4, *shape), np.float32)
    motion = rng.standard_normal((3, *shape), np.float32) if moving else None
    tensors = (None if x is None else torch.tensor(x) for x in (image, background, noise, motion))
    fused = fused_evidence(image, background, noise, motion, white)
    np.testing.assert_allclose(fused.transpose(2, 0, 1), evidence(*tensors, white), atol=1e-4)


@pytest.mark.parametrize("shape", [(1, 1), (17, 50)])
def test_the_layer_gives_odds_for_every_pixel(shape):
    odds = lrpca.load_pretrained("video").masks(torch.zeros(2, 16, *shape))
    assert odds.shape == (2, *shape) and odds.isfinite().all()


def test_the_video_checkpoint_solves_matrices_as_the_default_does():
    default, video = (lrpca.load_pretrained(name).state_dict() for name in ("default", "video"))
    assert all(torch.equal(weight, video[name]) for name, weight in default.items())


class Whole(torch.nn.Module):
    """From a frame and its background to the odds."""

    def __init__(self):
        super().__init__()
        self.layer = lrpca.load_pretrained("video").masks

    def forward(self, image, background, noise):
        return self.layer(evidence(image, background, noise, None, 255.0))


@pytest.mark.parametrize("how", ["loop", "vmap", "compile", "export", "meta"])
def test_it_is_a_plain_batched_module(how):
    torch.manual_seed(0)
    module, shapes = Whole(), [(3, 2, 17, 20, 3)] * 2 + [(3, 2, 4, 17, 20)]
    example, inputs = (tuple(255 * torch.rand(shape) for shape in shapes) for _ in range(2))
    expected = module(*inputs)
    if how == "meta":
        assert module.to("meta")(*(x.to("meta") for x in inputs)).shape == expected.shape
        return
    run = {
        "loop": lambda: lambda *xs: torch.stack([module(*x) for x in zip(*xs, strict=True)]),
        "vmap": lambda: torch.vmap(torch.vmap(module)),
        "compile": lambda: torch.compile(module, fullgraph=True, backend="aot_eager"),
        "export": lambda: torch.export.export(module, example).module(),
    }[how]()
    torch.testing.assert_close(run(*inputs), expected, atol=1e-3, rtol=1e-4)
