"""Which way the imports of `kernels/` point. Those inside functions count too."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import lrpca

ROOT = Path(lrpca.__file__).parent
FILES = {
    ".".join(file.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): file
    for file in ROOT.rglob("*.py")
}


def imports_of(module):
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_bytes())):
        if isinstance(node, ast.Import):
            found |= {name.name for name in node.names}
        elif isinstance(node, ast.ImportFrom):
            found |= {node.module, *(f"{node.module}.{name.name}" for name in node.names)}
    return found & FILES.keys()


def within(module, *parts):
    return f"{module}.".startswith(tuple(f"lrpca.kernels.{part}." for part in parts))


def test_there_is_no_cycle_and_nothing_above_is_imported():
    graph = {name: imports_of(name) for name in FILES if name.startswith("lrpca.kernels")}
    assert set(TopologicalSorter(graph).static_order()) == graph.keys()


def test_a_backend_knows_only_itself_the_types_and_the_reference():
    for backend in ("reference", "cpu", "cuda"):
        used = {name for module in FILES if within(module, backend) for name in imports_of(module)}
        assert "lrpca.kernels.spec" in used
        shared = ("reference", "spec", "scalars", "notice", "plain")
        assert [x for x in used if not within(x, backend, *shared)] == []


def test_other_code_reaches_the_compiled_backends_only_through_the_choice():
    outside = (module for module in FILES if not module.startswith("lrpca.kernels"))
    used = {
        name for module in outside for name in imports_of(module) if within(name, "cpu", "cuda")
    }
    assert used <= {"lrpca.kernels.cpu.jit", "lrpca.kernels.cpu.threads"}
