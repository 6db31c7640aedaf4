"""Imports point down the layers of docs/development.md, and never go round in a circle."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def layers():
    """Each top-level module's place in the table, counted from the top."""
    section = (
        (ROOT / "docs/development.md").read_text("utf-8").split("## Layers")[1].split("\n## ")[0]
    )
    rows = [re.findall(r"`(\w+)`", line) for line in section.splitlines() if line.startswith("|")]
    return {name: depth for depth, row in enumerate(rows) for name in row}


def imports(path, root=ROOT):
    """Every name that a file imports, also inside functions and under ``TYPE_CHECKING``."""
    package = ".".join(path.relative_to(root).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


def test_imports_point_down():
    depth, wrong = layers(), []
    for path in ROOT.glob("skhsmm/**/*.py"):
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for top, *rest in imports(path) if not own.startswith("__") else ():
            upward = top == "skhsmm" and depth.get(rest[0], depth["cli"]) < depth[own]
            if upward or (top in ("pandas", "sklearn") and depth[own] >= depth["_fitting"]):
                wrong.append((str(path.relative_to(ROOT)), top, *rest))
    assert wrong == []


def import_order(root):
    """Sort the modules so that each follows those it imports. A circle raises `CycleError`."""
    paths = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
        for path in root.glob("skhsmm/**/*.py")
    }

    def module_of(parts):
        return ".".join(parts) if ".".join(parts) in paths else ".".join(parts[:-1])

    graph = {name: set(map(module_of, imports(path, root))) for name, path in paths.items()}
    return list(TopologicalSorter(graph).static_order())


def test_no_imports_form_a_circle():
    order = import_order(ROOT)
    assert order.index("skhsmm.likelihood._chain") < order.index("skhsmm.likelihood._sweep")


@pytest.mark.parametrize(
    "hidden", ["def f():\n    from .a import x", "if TYPE_CHECKING:\n    from . import a"]
)
def test_a_hidden_circle_is_seen(tmp_path, hidden):
    (tmp_path / "skhsmm").mkdir()
    (tmp_path / "skhsmm/a.py").write_text("import skhsmm.b")
    (tmp_path / "skhsmm/b.py").write_text(hidden)
    with pytest.raises(CycleError):
        import_order(tmp_path)
