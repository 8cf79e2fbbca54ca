import json
from pathlib import Path

import numpy as np
import pytest
import torch

from lrpca import load_pretrained
from lrpca.training import masks
from lrpca.training.scenes.examples import UNKNOWN
from lrpca.training.scenes.film import GeneratedFilm, PastedFilm

TINY = ("experiment=video", "fit.stage_steps=0", "masks.films.count=2", "masks.batch=2")


def test_a_run_learns_masks_and_resumes_exactly(train, monkeypatch):
    settings = (*TINY, "masks.steps=12", "save_every=4", "+trainer.limit_val_batches=0")
    losses, mask_loss = [], masks.mask_loss

    def watched(*arguments):
        if len(losses) == 12 + 6:
            losses.append(None)
            raise ValueError("a power cut")
        losses.append(mask_loss(*arguments))
        return losses[-1]

    monkeypatch.setattr(masks, "mask_loss", watched)
    train(*settings, "output=whole")
    assert sum(losses[-3:]) < sum(losses[:3])
    with pytest.raises(SystemExit):
        train(*settings, "output=broken")
    train(*settings, "output=broken")
    assert len(losses) == 12 + 7 + 8
    whole, broken = (load_pretrained(f"{run}/model.safetensors") for run in ("whole", "broken"))
    torch.testing.assert_close(whole.masks.state_dict(), broken.masks.state_dict(), rtol=0, atol=0)
    assert "held_out_f" in json.loads(Path("whole/summary.json").read_text())["masks"]


def test_a_start_without_a_mask_layer_is_refused(train, capsys):
    with pytest.raises(SystemExit) as stopped:
        train(*TINY, "masks.start=paper-10")
    assert "paper-10 has none" in f"{stopped.value}{capsys.readouterr().err}"


def test_unknown_pixels_do_not_count_in_the_loss():
    truth, odds = torch.tensor([[[1, 0, UNKNOWN]]]), torch.tensor([[[3.0, -2.0, 0.0]]])
    loss = masks.mask_loss(odds.requires_grad_(), truth)
    assert torch.autograd.grad(loss, odds)[0].sign().tolist() == [[[-1, 1, 0]]]


def test_generated_films_depend_on_their_seed_alone():
    takes = [GeneratedFilm(np.random.default_rng(seed), (64, 48)).take(5) for seed in (1, 1, 2)]
    np.testing.assert_array_equal(takes[0].frame, takes[1].frame)
    assert (takes[0].frame != takes[2].frame).any()


def test_pasted_objects_are_where_their_masks_say():
    frames, changes = np.full((9, 64, 80, 3), (20, 240, 20), np.uint8), []
    for seed in range(6):
        take = PastedFilm(np.random.default_rng(seed), frames, frames[..., 0] == 0).take(4)
        changes.append((np.abs(take.frame - frames[0].astype(int)).max(-1), take.owners > 0))
    change, objects = (np.concatenate(part) for part in zip(*changes, strict=True))
    assert np.quantile(change[objects], 0.05) > 30
    assert np.median(change[~objects]) < 2
