"""Each page's Python blocks run, in order and in one namespace, and the reference is complete."""

import re
import shlex
import sys
from fractions import Fraction
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
import scipy.sparse

import lrpca
import lrpca.nn
import lrpca.solvers
from lrpca.io.footage.writers import MovieWriter

ROOT = Path(__file__).resolve().parent.parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if EXAMPLE.search(page.read_text("utf-8"))
]


@pytest.fixture
def readers_own(tmp_path, monkeypatch):
    """What the examples take the reader to have: data, and the obvious imports."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((120, 5)) @ rng.standard_normal((5, 100))
    Y = X + 10 * (rng.random(X.shape) < 0.05)
    for name in ("Y.npy", "part-0.npy"):
        np.save(name, Y)
    # What torchrun sets, for a group of one process on a free port.
    group = {"RANK": "0", "WORLD_SIZE": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}
    for name, value in group.items():
        monkeypatch.setenv(name, value)
    rows, cols = np.nonzero(rng.random(Y.shape) < 0.8)
    A, B = (rng.standard_normal((700, size)) / np.sqrt(700) for size in (40 * 30, 50))
    b = A @ np.outer(X[:40, 0], X[0, :30]).ravel() + 5 * B[:, 0]

    frames = np.full((8, 40, 96, 3), 90, np.uint8)
    with MovieWriter(Path("clip.mp4"), (96, 40), 10.0, Fraction(1)) as movie:
        for number, frame in enumerate(frames):
            frame[10:26, 11 * number : 11 * number + 12] = 240
            movie.write(frame, number / 10)
    return {
        **{"lrpca": lrpca, "np": np, "numpy": np, "scipy": scipy},
        **{"Y": Y, "A": A, "B": B, "b": b},
        **{"rows": rows, "cols": cols, "values": Y[rows, cols]},
        **{"first_frames": frames, "camera": frames[:2]},
    }


@pytest.mark.filterwarnings("error::lrpca.ConvergenceWarning", "ignore:.*no observed entry")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, readers_own, monkeypatch):
    script = ModuleType("readers_script")  # Hydra finds a class through its module.
    monkeypatch.setitem(sys.modules, script.__name__, script)
    vars(script).update(readers_own)
    text = page.read_text("utf-8")
    for example in EXAMPLE.finditer(text):
        # Padded, so that a traceback gives the line of the page.
        code = "\n" * text.count("\n", 0, example.start(1)) + example[1]
        exec(compile(code, str(page), "exec"), vars(script))


def test_the_command_for_a_module_of_ones_own_trains_it(tmp_path, monkeypatch):
    text = (ROOT / "docs/own-module.md").read_text("utf-8")
    mine = ModuleType("mine")
    exec(EXAMPLE.search(text)[1], vars(mine))
    monkeypatch.setitem(sys.modules, "mine", mine)
    monkeypatch.chdir(tmp_path)
    command = re.search(r"^lrpca-train (.*)", text.replace("\\\n", ""), re.MULTILINE)[1]
    network, item = lrpca.load_pretrained(lrpca.nn.train(*shlex.split(command))), mine.Pairs()[0]
    assert (network(item["Y"]).low_rank - item["low_rank"]).norm() < 0.2 * item["low_rank"].norm()


@pytest.mark.parametrize(
    "module", [lrpca, lrpca.nn, lrpca.solvers], ids=lambda module: module.__name__
)
def test_reference_has_every_public_name(module):
    text = "\n".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    listed = set(re.findall(r"^::: (\S+)$", text, re.MULTILINE))
    public = {f"{module.__name__}.{x}" for x in module.__all__ if callable(getattr(module, x))}
    assert not public - listed


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md"])
def test_links_outside_the_site_lead_somewhere(name):
    """MkDocs checks the links of the pages in docs/, but it does not see these files."""
    links = re.findall(r"\]\((?!https?:)([^)#]+)#?([^)]*)\)", (ROOT / name).read_text("utf-8"))
    assert links
    for path, anchor in links:
        assert (ROOT / path).exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.+)", (ROOT / path).read_text("utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings}
