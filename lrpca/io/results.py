"""A folder of results, which `summary.json` completes and describes."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lrpca import __version__
from lrpca.io.staging import staged

SUMMARY = "summary.json"


@contextmanager
def result_folder(
    folder: str | os.PathLike[str], names: Sequence[str], overwrite: bool, source: Path | None
) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Where to write `names`, and the summary to fill in. The input, `source`, is kept safe."""
    folder = Path(folder)
    stale = _earlier_outputs(folder)
    for name in (*names, *stale):
        if source is not None and source.resolve().is_relative_to((folder / name).resolve()):
            raise ValueError(
                f"the output {folder / name} would replace the input; choose another folder"
            )
    summary: dict[str, Any] = {"version": __version__, "outputs": list(names)}
    with staged(folder, [*names, SUMMARY], overwrite, stale) as stage:
        yield stage, summary
        (stage / SUMMARY).write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")


def _earlier_outputs(folder: Path) -> list[str]:
    try:
        listed = json.loads((folder / SUMMARY).read_bytes())["outputs"]
        return [entry.name for entry in folder.iterdir() if entry.name in set(listed)]
    except (OSError, ValueError, KeyError, TypeError):
        return []
