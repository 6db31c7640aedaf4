"""Imports point down the layers of docs/development.md."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]


def layers():
    """Each top-level module's place in the table, counted from the top."""
    section = (
        (ROOT / "docs/development.md").read_text("utf-8").split("## Layers")[1].split("\n## ")[0]
    )
    rows = [re.findall(r"`(\w+)`", line) for line in section.splitlines() if line.startswith("|")]
    return {name: depth for depth, row in enumerate(rows) for name in row}


def imports(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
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
