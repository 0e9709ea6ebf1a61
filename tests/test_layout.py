"""The package is laid out as docs/contributing.md says, and is as public as docs/api.md says."""

import ast
import builtins
import doctest
import graphlib
import importlib
import inspect
import re
import typing

import matplotlib.pyplot as plt
import pytest
from scripts import ROOT

import cqrkit as ck
from cqrkit.support._stand_ins import _GONE

PACKAGE = ROOT / "cqrkit"
MODULES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (ck, ck.datasets, ck.plots, ck.studies, ck.summary)
    for name in module.__all__
    if inspect.isclass(getattr(module, name)) or inspect.isfunction(getattr(module, name))
}
RELEASED_MODULES = """atoms.curve_penalties atoms.kernels atoms.losses atoms.penalties cli data
datasets errors estimator formula inference plots solvers stages.curve_select stages.local
stages.refit stages.select studies summary tuning"""


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def imported(parts, tree):
    """The package's modules that one imports, even within a function or only for its types."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*parts[: -node.level], *(node.module.split(".") if node.module else ()))
            for name in node.names:
                candidates = (*base, name.name), base, (*base, "__init__")
                yield next(each for each in candidates if each in MODULES)


def test_imports_run_one_way():
    cells = re.findall(r"^\| (`.*?) \|", page("contributing.md"), re.MULTILINE)
    order = [name for cell in cells for name in re.findall(r"`(\w+)", cell)]
    backwards = [
        (parts, other)
        for parts, tree in MODULES.items()
        if parts[-1] != "__main__" and parts != ("__init__",)
        for other in imported(parts, tree)
        if other != ("__init__",) and order.index(other[0]) > order.index(parts[0])
    ]
    assert backwards == []


def test_there_is_no_import_cycle():
    graph = {parts: set(imported(parts, tree)) for parts, tree in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_inference_knows_no_particular_smoother():
    particular = {"kernel", "additive"}
    uses = [(p, o) for p, tree in MODULES.items() if p[0] == "inference" for o in imported(p, tree)]
    assert [(parts, other) for parts, other in uses if other[0] in particular] == []


def foreign_underscores(tree):
    """The uses of underscore attributes that this file does not define."""
    nodes = list(ast.walk(tree))
    own = {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
    own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    uses = [n for n in nodes if isinstance(n, ast.Attribute) and re.fullmatch(r"_[a-z]\w*", n.attr)]
    on_self = [n for n in uses if getattr(n.value, "id", None) == "self"]
    own |= {n.attr for n in on_self if isinstance(n.ctx, ast.Store)}
    return sorted(n.attr for n in uses if n.attr not in own)


def test_an_underscore_attribute_belongs_to_its_file():
    assert foreign_underscores(ast.parse("self._a = 1\nself._a, b._c\nd._e = 2")) == ["_c", "_e"]
    uses = [(parts, name) for parts, tree in MODULES.items() for name in foreign_underscores(tree)]
    assert len(uses) <= 25, uses


def test_whatever_looks_public_is_on_the_api_page():
    names = {*ck.__all__, *ck.datasets.__all__, *ck.plots.__all__, *ck.studies.__all__}
    for parts, tree in MODULES.items():
        if not any(part.startswith("_") for part in parts):
            names |= {n.name for n in tree.body if isinstance(n, ast.FunctionDef | ast.ClassDef)}
    listed = set(re.findall(r"`(?:ck\.)?(\w+)", page("api.md")))
    assert {name for name in names - listed if not name.startswith("_")} == set()


def test_every_name_on_the_api_page_can_be_imported_as_it_says():
    before, modules = page("api.md").split("## Modules")
    modules, errors = modules.split("## Errors")
    rows = re.findall(r"^\| \[`(\w+)`.*?\| (.*)", modules, re.MULTILINE)
    wanted = [(f"cqrkit.{module}", n) for module, row in rows for n in re.findall(r"`(\w+)`", row)]
    classes = set(re.findall(r"`([A-Z][A-Za-z]+)`", before + errors)) - {"None", *dir(builtins)}
    functions = re.findall(
        r"`(\w+)`", " ".join(re.findall(r"^\| (\[`.*?) \|", before, re.MULTILINE))
    )
    wanted += [("cqrkit", name) for name in (*classes, *functions)]
    assert len(wanted) > 80
    assert [each for each in wanted if not hasattr(importlib.import_module(each[0]), each[1])] == []


def test_released_modules_import_and_none_takes_a_stand_ins_name():
    for name in RELEASED_MODULES.split():
        assert importlib.import_module(f"cqrkit.{name}").__name__ == f"cqrkit.{name}"
    real = {".".join(parts).removesuffix(".__init__") for parts in MODULES}
    assert real & set(_GONE) == set()


def public_signatures():
    functions = {}
    for label, item in PUBLIC.items():
        members = inspect.getmembers(item, inspect.isfunction) if inspect.isclass(item) else []
        functions |= {f"{label}.{k}": v for k, v in members if k == "__init__" or k[0] != "_"}
        functions |= {label: item} if inspect.isfunction(item) else {}
    return {
        label: inspect.signature(function)
        for label, function in functions.items()
        if function.__module__.startswith("cqrkit")
    }


def test_no_public_parameter_is_any():
    untyped = [
        (label, name)
        for label, signature in public_signatures().items()
        for name, parameter in signature.parameters.items()
        if parameter.annotation in (typing.Any, "Any") and parameter.kind != parameter.VAR_KEYWORD
    ]
    assert untyped == []


def test_help_shows_types_by_their_short_names():
    # Without ``from __future__ import annotations``, one ArrayLike fills three lines of help().
    spelt_out = [
        label for label, signature in public_signatures().items() if "numpy." in str(signature)
    ]
    assert spelt_out == []


def test_every_public_class_and_function_has_an_example():
    assert [label for label, item in PUBLIC.items() if ">>>" not in (item.__doc__ or "")] == []


@pytest.mark.parametrize(
    "parts", [p for p, tree in sorted(MODULES.items()) if ">>>" in ast.unparse(tree)], ids="/".join
)
def test_the_examples_in_docstrings_run_by_themselves(parts):
    module = importlib.import_module(".".join(["cqrkit", *parts]).removesuffix(".__init__"))
    outcome = doctest.testmod(module, globs={"__name__": "example"})
    plt.close("all")
    assert outcome.attempted and not outcome.failed
