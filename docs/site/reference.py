"""Write the API reference from the docstrings. It holds the names that docs/api.md lists."""

import inspect
import re
import textwrap
from functools import cache, cached_property
from pathlib import Path

import cqrkit as ck

LISTED = set(re.findall(r"`(\w+)", (Path(__file__).parents[1] / "api.md").read_text("utf-8")))
TITLES = {
    "model": "The model",
    "atoms": "Losses, penalties and effects",
    "stages": "Data and stages",
    "tools": "Solvers and theory",
    "plots": "Plots",
    "studies": "Data sets and studies",
    "errors": "Errors and warnings",
    "details": "Details of the windows and the solvers",
}
PAGE_OF_PLACE = {
    **dict.fromkeys(["estimator", "formula", "summary"], "model"),
    **dict.fromkeys(["atoms", "effects"], "atoms"),
    **dict.fromkeys(["data", "stages"], "stages"),
    "errors": "errors",
}


@cache
def entries():
    """Give each name's page and its object."""
    named = {name: getattr(ck, name) for name in ck.__all__}
    found = {
        name: (PAGE_OF_PLACE.get(item.__module__.split(".")[1], "tools"), item)
        for name, item in sorted(named.items(), key=lambda pair: (pair[1].__module__, pair[0]))
    }
    for prefix, page in {"plots": "plots", "datasets": "studies", "studies": "studies"}.items():
        module = getattr(ck, prefix)
        found[prefix] = page, module
        members = {name: getattr(module, name) for name in module.__all__}
        found |= {f"{prefix}.{k}": (page, v) for k, v in members.items() if callable(v)}
    return found | {name: ("details", getattr(ck, name)) for name in ("kernel", "solvers")}


def members(item):
    """Give a class's listed methods and properties, unless another entry describes them."""
    if not inspect.isclass(item):
        return {}
    described = {each for _, each in entries().values() if inspect.isclass(each)} - {item}
    owners = [c for c in item.__mro__ if c.__module__.startswith("cqrkit.") and c not in described]
    found = {name: member for owner in owners[::-1] for name, member in vars(owner).items()}
    return {
        name: member
        for name, member in found.items()
        if name in LISTED
        and (inspect.isfunction(member) or isinstance(member, property | cached_property))
        if member.__doc__
    }


def link(name):
    """Give the address of a name such as ``ck.SCAD`` or ``model.bands``, or None."""
    name = name.removeprefix("ck.").replace("model.summary().", "Summary.").removeprefix("model.")
    owners = ["", "plots.", "datasets.", "studies."]
    for candidate in [*(owner + name for owner in owners), f"VaryingCoefficientRegressor.{name}"]:
        owner, _, member = candidate.rpartition(".")
        if candidate in entries():
            return f"reference/{entries()[candidate][0]}.md#{candidate}"
        if owner in entries() and member in members(entries()[owner][1]):
            return f"reference/{entries()[owner][0]}.md#{candidate}"
    return None


def prose(text):
    """Turn a term with an indented text under it into a definition, and a name into a link."""

    def definition(found):
        term, _, kind = found[1].partition(" : ")
        lines = textwrap.indent(textwrap.dedent(found[2]), "    ")
        return f"\n**{term}**" + f" *{kind}*" * bool(kind) + f"\n:{lines[1:]}\n"

    def linked(found):
        target = link(found[1].removeprefix("cqrkit."))
        return found[0] if target is None else f"[{found[0]}](../{target})"

    text = text.replace("::\n", ":\n")  # how a docstring announces a formula
    text = re.sub(r"^([^\s-].*)\n((?:    .*\n)+)", definition, text + "\n", flags=re.MULTILINE)
    text = re.sub(r"^(\w[\w, ]*) : (.*)$", r"\n**\1** *\2*\n", text, flags=re.MULTILINE)
    text = re.sub(r"^([^\s-].*\n)(?=- )", r"\1\n", text, flags=re.MULTILINE)  # Markdown needs a gap
    return re.sub(r"(?<!`)`([\w.]+)`(?!`)", linked, text)


def described(title, anchor, item, depth):
    """Write one object's heading, signature and docstring."""
    parts = [f"{'#' * depth} {title} {{#{anchor}}}"]
    is_exception = inspect.isclass(item) and issubclass(item, Exception)
    if callable(item) and not is_exception and not title.endswith(("Fit", "Summary", "Study")):
        signature = inspect.signature(item)
        plain = [
            p.replace(annotation=p.empty) for k, p in signature.parameters.items() if k != "self"
        ]
        call = f"{title}{inspect.Signature(plain)}"
        parts.append(f"```python\n{textwrap.fill(call, 80, subsequent_indent='    ')}\n```")
    first, *sections = re.split(r"^(\w.*)\n-{3,}\n", inspect.getdoc(item), flags=re.MULTILINE)
    parts.append(prose(first))
    for heading, text in zip(sections[::2], sections[1::2], strict=True):
        parts.append(f"### {heading}" if inspect.ismodule(item) else f"*{heading}*")
        parts.append(f"```pycon\n{text.strip()}\n```" if heading == "Examples" else prose(text))
    return "\n\n".join(parts)


def pages():
    """Give the Markdown of each page."""
    parts = {page: [f"# {title}"] for page, title in TITLES.items()}
    for name, (page, item) in entries().items():
        parts[page].append(described(name, name, item, 2))
        for own, member in members(item).items():
            parts[page].append(described(own, f"{name}.{own}", member, 3))
    return {f"reference/{page}.md": "\n\n".join(texts) for page, texts in parts.items()}
