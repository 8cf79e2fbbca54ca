"""`TrainingModule` under a user's own Trainer and loaders."""

import copy
import subprocess
import sys

import lightning
import pytest
import torch
from torch.utils.data import DataLoader, default_collate

import lrpca
from lrpca.nn import TrainingModule
from tests.training.mine import Listed, Pairs, Telling, Weighted

pytestmark = pytest.mark.filterwarnings(
    "ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"
)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def fit(task, data=None, validation=None, **options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    trainer = lightning.Trainer(accelerator="cpu", **dict.fromkeys(quiet, False) | options)
    trainer.fit(task, DataLoader(data or Pairs(), 4), validation)
    return trainer


class Watcher(lightning.Callback):
    """Which layers each step moves."""

    def __init__(self):
        self.moved = []

    def on_before_optimizer_step(self, trainer, task, optimizer):
        self.before = copy.deepcopy(task.network.layers)

    def on_train_batch_end(self, trainer, task, *_):
        pairs = enumerate(zip(self.before, task.network.layers, strict=True))
        self.moved.append([k for k, (a, b) in pairs if a.filter.bias != b.filter.bias])


def test_any_module_learns_and_lightnings_checkpoint_loads(tmp_path):
    network, batch = Listed(1, width=7), default_collate(list(Pairs(8, start=100)))

    def error():
        return (network.eval()(batch["Y"]).low_rank - batch["low_rank"]).norm()

    before, loss = error(), Weighted()
    task = TrainingModule(
        network, loss, lambda x: torch.optim.Adam(x, 0.03), config={"layers": 1, "width": 7}
    )
    trainer = fit(task, validation=DataLoader(Pairs(4, start=50), 2), max_epochs=8)
    assert error() < before / 3 and loss.log_spread != 0
    assert {"val_loss", "val_error", "gradient_norm"} < trainer.callback_metrics.keys()
    trainer.save_checkpoint(tmp_path / "own.ckpt")
    loaded = lrpca.load_pretrained(tmp_path / "own.ckpt")
    torch.testing.assert_close(loaded.state_dict(), network.state_dict())


@pytest.mark.parametrize("kind", [Listed, Telling])
@pytest.mark.parametrize(
    ("window", "stages"), [(None, [[0], [0, 1], [0, 1, 2]]), (1, [[0], [1], [2]])]
)
def test_each_stage_adds_a_layer_and_then_all_learn(kind, window, stages):
    watcher = Watcher()
    task = TrainingModule(kind(3), stage_steps=2, window=window, over="all", inherit=True)
    fit(task, max_steps=7, callbacks=[watcher])
    assert watcher.moved == [*(x for x in stages for _ in range(2)), [0, 1, 2]]
    first, _, last = (layer.filter.weight for layer in task.network.layers)
    torch.testing.assert_close(first, last, rtol=0, atol=0.01)


def test_stages_that_cannot_run_are_pointed_out():
    with pytest.raises(ValueError, match="every_layer=True"):
        fit(TrainingModule(Listed(1), stage_steps=2), max_steps=1)
    with pytest.warns(UserWarning, match="3 layers need 6 steps"):
        fit(TrainingModule(Listed(3), stage_steps=2), max_steps=3)


@pytest.mark.parametrize(("interval", "halvings"), [(None, 2), ("step", 10)])
def test_a_scheduler_steps_by_epoch_or_by_step(interval, halvings):
    def scheduler(optimizer):
        made = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
        return {"scheduler": made, "interval": interval} if interval else made

    trainer = fit(TrainingModule(Listed(), scheduler=scheduler), max_epochs=2)
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(1e-3 / 2**halvings)


def test_a_step_with_no_finite_gradient_is_skipped_and_unknown_targets_do_not_count():
    items, network = list(Pairs(8)), Listed()
    items[0]["Y"][0, 0] = items[5]["low_rank"][0, 0] = torch.nan
    fit(TrainingModule(network), items, max_steps=2, callbacks=[watcher := Watcher()])
    assert watcher.moved == [[], [0, 1]]
    with pytest.raises(ValueError, match="not finite in 20 steps"):
        fit(TrainingModule(network), items[:1], max_steps=30)


@pytest.mark.parametrize(
    ("network", "item", "message"),
    [
        (Listed(), (torch.ones(2, 3), torch.ones(2, 3)), "must be a dict with the tensor 'Y'"),
        (Listed(), {"Y": torch.ones(2, 3), "L": 0}, "needs the target 'low_rank'"),
        (Listed(), {"Y": torch.ones(2, 3).double()}, "failed on a Y of torch.float64"),
        (torch.nn.Linear(3, 3), {"Y": torch.ones(2, 3)}, "must return Split"),
        (lrpca.load_pretrained("paper-10"), {"Y": torch.ones(2, 3)}, "lrpca.nn.Unrolled"),
    ],
)
def test_a_batch_or_a_network_of_another_form_is_refused(network, item, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(TrainingModule(network), [item], max_steps=1)


def test_a_loss_of_torch_a_wrong_config_and_saving_the_task_are_refused(tmp_path):
    with pytest.raises(TypeError, match=r"loss\(split, batch\)"):
        TrainingModule(Listed(), torch.nn.MSELoss())
    (network := Listed()).layers[1].drop.p = 0.5
    with pytest.raises(ValueError, match=r"layers\.1\.drop\.p is 0\.5 and would load as 0\.05"):
        TrainingModule(network, config={"layers": 2})
    with pytest.raises(TypeError, match=r"pass task\.network"):
        lrpca.nn.save_checkpoint(TrainingModule(Listed()), tmp_path / "model")


def test_lightning_is_imported_only_when_it_is_needed():
    code = "import sys, lrpca.nn; assert not {'lightning', 'hydra'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
