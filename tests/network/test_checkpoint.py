import json
import pickle
from pathlib import Path

import pytest
import torch
from safetensors.torch import save_file
from scipy.io import savemat

from lrpca import load_pretrained
from lrpca.bundled import bundled_folder
from lrpca.network import checkpoint
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.architectures import build, describe
from lrpca.network.checkpoint import FORMAT_VERSION, header_of, save_checkpoint, training_config
from lrpca.network.files import digest
from lrpca.network.paper import PaperNetwork

SHIPPED = sorted(path.stem for path in bundled_folder("checkpoints").glob("*.safetensors"))


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "model.safetensors"
    save_checkpoint(PaperNetwork(2), path, {"seed": 3})
    return path


@pytest.mark.parametrize("architecture", checkpoint.ARCHITECTURES.values())
def test_a_network_comes_back_as_it_was_saved(architecture, tmp_path):
    network = architecture()
    for parameter in network.parameters():
        parameter.data += 0.25
    save_checkpoint(network, tmp_path / "model.safetensors", {"seed": 3})
    loaded = load_pretrained(str(tmp_path / "model.safetensors"))
    assert type(loaded) is architecture and loaded.config() == network.config()
    torch.testing.assert_close(loaded.state_dict(), network.state_dict(), rtol=0, atol=0)
    assert training_config(tmp_path / "model.safetensors") == {"seed": 3}
    assert [path.name for path in tmp_path.iterdir()] == ["model.safetensors"]


def test_a_file_of_format_1_still_opens():
    # The first release wrote this file. Never write it again: users have files like it.
    network = load_pretrained(Path(__file__).with_name("format-1.safetensors"))
    assert network.schedule() == {
        "threshold": pytest.approx([8.0, 0.5, 0.35]),
        "step": pytest.approx([0.8, 0.8]),
        "beta": pytest.approx([1.0]),
        "phi": pytest.approx([0.7]),
    }


@pytest.mark.parametrize("name", SHIPPED)
def test_shipped_checkpoints_say_how_they_were_trained_and_hold_no_paths(name):
    config = training_config(name)
    assert {"seed", "data", "fit"} <= config.keys() and "/" not in json.dumps(config)
    assert load_pretrained(name) is not load_pretrained(name)


def test_loading_leaves_the_random_state_alone(saved, monkeypatch):
    class Random(PaperNetwork):
        def __init__(self, **config):
            super().__init__(**config)
            torch.nn.init.normal_(self.initial.log_threshold)

    monkeypatch.setitem(checkpoint.ARCHITECTURES, "lrpca-paper", Random)
    before = torch.get_rng_state()
    assert isinstance(load_pretrained(saved), Random)
    assert torch.equal(torch.get_rng_state(), before)


def test_saving_does_not_overwrite(saved):
    with pytest.raises(FileExistsError, match="exists already"):
        save_checkpoint(PaperNetwork(5), saved)
    assert len(load_pretrained(saved).layers) == 2


def test_an_unknown_name_lists_the_shipped_ones():
    with pytest.raises(FileNotFoundError, match="paper-10, paper-20, paper-30"):
        load_pretrained("paper-40")


@pytest.mark.parametrize("suffix", [".safetensors", ".ckpt", ".mat"])
@pytest.mark.parametrize("content", [b"", b"not a checkpoint at all" * 10])
def test_a_file_of_another_kind_is_refused(tmp_path, suffix, content):
    path = tmp_path / f"model{suffix}"
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged or not a checkpoint"):
        load_pretrained(path)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content[:-1],
        lambda content: content[:40],
        lambda content: content[:-2] + bytes([content[-2] ^ 1]) + content[-1:],
        lambda content: content.replace(b'seed\\": 3', b'seed\\": 4'),
    ],
)
def test_damage_is_noticed(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        load_pretrained(saved)


def test_files_from_a_newer_release_ask_for_an_upgrade(tmp_path, monkeypatch):
    network = PaperNetwork(1)
    newer = header_of(network, {}) | {"format_version": str(FORMAT_VERSION + 1)}
    save_file(network.state_dict(), tmp_path / "format", newer)
    network.config = lambda: {"layers": 1, "heads": 2}
    with pytest.raises(TypeError, match="constructor does not take what config"):
        save_checkpoint(network, tmp_path / "option")
    monkeypatch.setattr("lrpca.network.checkpoint._check_rebuilds", lambda *_: None)
    save_checkpoint(network, tmp_path / "option")
    network.architecture = "lrpca-2"
    save_checkpoint(network, tmp_path / "architecture")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="upgrade lrpca"):
            load_pretrained(path)


def test_other_peoples_files_are_refused(tmp_path):
    weights = {"weight": torch.ones(2)}
    save_file(weights, tmp_path / "other.safetensors")
    torch.save({"state_dict": weights}, tmp_path / "other.ckpt")
    savemat(tmp_path / "data.mat", {"Y_star": [[1.0]]})
    savemat(tmp_path / "negative.mat", {"ths": [1.0, -1.0], "step": [1.0, 1.0]})
    savemat(tmp_path / "uneven.mat", {"ths": [1.0, 1.0, 1.0], "step": [1.0, 1.0]})
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=r"not an lrpca checkpoint|holds no LRPCA weights"):
            load_pretrained(path)


@pytest.mark.filterwarnings("ignore:Detected pickle protocol")
@pytest.mark.parametrize("dump", [torch.save, pickle.dump])
def test_objects_in_a_ckpt_are_not_built(tmp_path, dump):
    witness = tmp_path / "witness"

    class Stowaway:
        def __reduce__(self):
            return open, (str(witness), "w")

    with (tmp_path / "model.ckpt").open("wb") as file:
        dump({"state_dict": {}, "extra": Stowaway()}, file)
    with pytest.raises(ValueError, match="objects other than tensors"):
        load_pretrained(tmp_path / "model.ckpt")
    assert not witness.exists()


class Plain(torch.nn.Module):
    def __init__(self, width=3, depth=1, gain=1.0):
        super().__init__()
        self.gain = gain
        self.masks = torch.nn.ModuleList(torch.nn.Linear(width, width) for _ in range(depth))
        self.tied, self.norm = self.masks[0], torch.nn.BatchNorm1d(width)
        self.turn = torch.nn.Parameter(torch.randn(2, dtype=torch.complex128))
        self.register_buffer("limit", torch.tensor(torch.inf))


def test_a_plain_module_comes_back_whole_and_saves_again(tmp_path):
    network = Plain(4, gain=2.0).double()
    save_checkpoint(network, tmp_path / "first", config={"width": 4, "gain": 2.0})
    save_checkpoint(load_pretrained(tmp_path / "first"), tmp_path / "second")
    loaded = load_pretrained(tmp_path / "second")
    assert type(loaded) is Plain and loaded.gain == 2 and loaded.tied is loaded.masks[0]
    torch.testing.assert_close(loaded.state_dict(), network.state_dict(), rtol=0, atol=0)


def test_a_file_keeps_the_defaults_of_its_day(tmp_path, monkeypatch):
    save_checkpoint(Plain(), tmp_path / "model")
    monkeypatch.setattr(Plain.__init__, "__defaults__", (3, 1, 5.0))
    assert load_pretrained(tmp_path / "model").gain == 1


@pytest.mark.parametrize(
    ("network", "config", "message"),
    [
        (Plain(gain=2.0), None, "gain is 2.0 and would load as 1.0; give its constructor's arg"),
        (Plain(4, gain=2.0), {"width": 4}, "gain is 2.0 and would load as 1.0"),
        (Plain(gain=2.0), {"gain": 3.0}, "gain is 2.0 and would load as 3.0"),
        (Plain(4), {"width": 5}, r"shape \(4, 4\) and would load as"),
        (Plain(), {"widht": 3}, "does not take config="),
        (Plain(), {"width": torch.nn.ReLU()}, "must be JSON values"),
        (torch.nn.Linear(2, 2), {"in_features": 2, "out_features": 2}, "a class of your own"),
    ],
)
def test_a_module_that_would_load_as_another_is_not_saved(network, config, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        save_checkpoint(network, tmp_path / "model", config=config)
    assert not list(tmp_path.iterdir())


class Wrapper(torch.nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def config(self):
        return {"inner": describe(self.inner)}

    @classmethod
    def from_config(cls, config):
        return cls(build(config["inner"]))


def test_a_class_may_describe_and_rebuild_itself(tmp_path):
    save_checkpoint(Wrapper(PaperNetwork(2, guarded=False)), tmp_path / "model")
    assert load_pretrained(tmp_path / "model").inner.config()["guarded"] is False


def rewritten(network, path, **changes):
    header, weights = header_of(network, {}) | changes, {"weight": torch.ones(2)}
    save_file(weights, path, header | {"sha256": digest(header, weights)})
    return path


@pytest.mark.parametrize(
    ("kind", "config"),
    [(AdaptiveNetwork, {"layers": 10**9}), (Plain, {"depth": 10**9}), (Plain, {"width": 10**6})],
)
def test_a_file_that_claims_a_huge_network_is_refused_before_it_is_built(kind, config, tmp_path):
    with pytest.raises(ValueError, match=r"far larger than its weights|layers is a whole number"):
        load_pretrained(rewritten(kind(), tmp_path / "model", config=json.dumps(config)))


@pytest.mark.parametrize(
    ("name", "module"), [("Linear", "torch.nn.modules.linear"), ("system", "os")]
)
def test_a_file_cannot_name_a_function_or_a_class_of_torch(name, module, tmp_path):
    with pytest.raises(ValueError, match="whose class is not imported"):
        load_pretrained(rewritten(Plain(), tmp_path / "model", architecture=name, module=module))
