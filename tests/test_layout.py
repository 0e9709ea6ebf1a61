"""The package is laid out as docs/contributing.md says, and is as public as docs/api.md says."""

import ast
import re

from scripts import ROOT

import cqrkit as ck

PACKAGE = ROOT / "cqrkit"
MODULES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def imported(parts, tree):
    """The files and folders, at the top of the package, that a module imports from."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level == len(parts):
            yield from [node.module.split(".")[0]] if node.module else [n.name for n in node.names]


def test_imports_run_one_way():
    cells = re.findall(r"^\| (`.*?) \|", page("contributing.md"), re.MULTILINE)
    rows = {name: k for k, cell in enumerate(cells) for name in re.findall(r"`(\w+)", cell)}
    backwards = [
        (parts, other)
        for parts, tree in MODULES.items()
        if parts[-1] != "__main__" and parts != ("__init__",)
        for other in imported(parts, tree)
        if other != "__version__" and rows[other] > rows[parts[0]]
    ]
    assert backwards == []


def test_whatever_looks_public_is_on_the_api_page():
    names = {*ck.__all__, *ck.datasets.__all__, *ck.plots.__all__, *ck.studies.__all__}
    for parts, tree in MODULES.items():
        if not any(part.startswith("_") for part in parts) and parts != ("cli",):
            names |= {n.name for n in tree.body if isinstance(n, ast.FunctionDef | ast.ClassDef)}
    listed = set(re.findall(r"`(?:ck\.)?(\w+)", page("api.md")))
    assert {name for name in names - listed if not name.startswith("_")} == set()
