"""Imports point one way: down the table in docs/reference/architecture.md."""

import ast
import re

from support.processes import ROOT

PACKAGE = ROOT / "saea_torch"


def layers():
    table = re.findall(
        r"(?m)^\| (`.*?) \|", (ROOT / "docs" / "reference" / "architecture.md").read_text()
    )
    return {name: k for k, row in enumerate(table) for name in re.findall(r"`(\w+)[./]", row)}


def test_the_table_lists_every_part():
    parts = {path.stem for path in PACKAGE.iterdir() if not path.name.startswith("_")}
    assert parts - {"py"} == set(layers()) - {"kernels"}


def test_no_module_imports_from_above():
    order = layers()
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and not own.startswith("__"):
                for parts in (f"{node.module}.{alias.name}".split(".") for alias in node.names):
                    if parts[0] == "saea_torch" and parts[1] in order:
                        assert order[parts[1]] >= order.get(own, len(order)), (path, parts)
