"""The folder of a run: its settings, its latest state and its results."""

import glob
import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any

from lrpca.training.keys import flattened

# These keys do not change what is learned, so a run may resume under other values.
_INCIDENTAL = ("output", "save_every", "logger")
_INCIDENTAL_WITHIN = {
    "data": ("num_workers", "pin_memory"),
    "trainer": (
        *("max_time", "fast_dev_run", "default_root_dir", "profiler", "detect_anomaly"),
        *("log_every_n_steps", "enable_progress_bar", "enable_model_summary"),
    ),
}
# They count only if they set something, so that runs from before them keep their digests.
_OPTIONAL = ("optimizer", "scheduler", "callbacks")


class RunFolder:
    """By default its name holds a digest of the settings, so a command always finds its own run.

    `label` tells the runs of a sweep apart, in that name or as a folder within `output`.
    """

    def __init__(self, config: Mapping[str, Any], label: str = "") -> None:
        self.settings = _essential(config)
        if config["output"]:
            self.path = Path(str(config["output"]), label)
        else:
            self.path = _default_folder(config, label)
        self.state, self.mask_state = self.path / "last.ckpt", self.path / "masks.ckpt"
        self.export = self.path / "model.safetensors"
        self.summary = self.path / "summary.json"
        self._settings_file = self.path / "settings.json"

    @property
    def has_begun(self) -> bool:
        return any(self.path.glob("*.ckpt"))

    def check(self) -> None:
        """Refuse a folder that holds anything but this very run, or a run that never got going."""
        if self._settings_file.is_file():
            stored = _essential(json.loads(self._settings_file.read_bytes()))
            there = dict(flattened(stored))
            here = dict(
                flattened(self.settings if "masks" in stored else _without_masks(self.settings))
            )
            changed = sorted(key for key in there | here if there.get(key) != here.get(key))
            if changed and (self.has_begun or self.export.exists()):
                raise ValueError(
                    f"{self.path} holds a run with other values of {', '.join(changed)}; "
                    "choose another output"
                )
        elif self.path.exists() and not (self.path.is_dir() and not any(self.path.glob("[!.]*"))):
            raise ValueError(f"{self.path} exists and is not a training run; choose another output")

    def create(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        write_json(self._settings_file, self.settings)

    def shareable_settings(self) -> dict[str, Any]:
        """The settings with each path cut to its last part, for files that get passed around."""
        return dict(_without_folders(self.settings))


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write beside `path`, which then takes its place: a kill leaves old or new."""
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    with replacing(path) as partial:
        partial.write_text(json.dumps(content, indent=2) + "\n")


def _essential(config: Mapping[str, Any], within: bool = True) -> dict[str, Any]:
    settings = {}
    for name, section in config.items():
        if within and isinstance(section, Mapping):
            section = {
                k: x for k, x in section.items() if k not in _INCIDENTAL_WITHIN.get(name, ())
            }
        is_set = any(value is not None for _, value in flattened({name: section}))
        if name not in _INCIDENTAL and (is_set or name not in _OPTIONAL):
            settings[name] = section
    return settings


def _default_folder(config: Mapping[str, Any], label: str) -> Path:
    """Where the run is, under any label and whichever release began it, or else a new folder."""
    name, settings, older = f"runs/{config['name']}", _essential(config), _essential(config, False)
    for each in (settings, older):
        if found := glob.glob(f"{glob.escape(name)}-*{_digest(each)}"):
            return Path(min(found))
    before_masks = Path(f"{name}-{_digest(_without_masks(older))}")
    if (before_masks / "last.ckpt").exists() and not (before_masks / "model.safetensors").exists():
        return before_masks
    return Path("-".join(filter(None, (name, label, _digest(settings)))))


def _digest(settings: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:8]


def _without_masks(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A run may be older than the section `masks`. That trains last, so the run can go on."""
    return {key: value for key, value in settings.items() if key != "masks"}


def _without_folders(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_folders(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_folders(item) for item in value]
    is_path = isinstance(value, str) and (os.sep in value or "/" in value)  # Windows takes both.
    return PurePath(value).name if is_path else value
