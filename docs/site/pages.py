"""MkDocs' hooks. They add the README, the examples and the API reference to the manual's pages."""

import re
import sys
from pathlib import Path

from mkdocs.structure.files import File

sys.path.insert(0, str(Path(__file__).parent))

import reference

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"


def example_page(script):
    """Write a script's cells as prose and code, and end with its picture."""
    source = script.read_text(encoding="utf-8")
    parts = []
    for kind, cell in re.findall(r"^# %%(.*)\n((?:(?!# %%).*\n)*)", source, re.MULTILINE):
        prose = re.sub(r"^# ?", "", cell, flags=re.MULTILINE)
        parts.append(prose if "markdown" in kind else f"```python\n{cell.strip()}\n```")
    if not parts:  # a plain script, whose docstring is its title
        _, title, code = source.split('"""', 2)
        parts = [f"# {title.rstrip('.')}", f"```python\n{code.strip()}\n```"]
    return "\n\n".join([*parts, f"![What the example draws](images/{script.stem}.png)"])


def on_files(files, config):
    """Add the pages and the pictures that do not lie in ``docs/``."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    pages = {"index.md": readme.replace("](docs/", "](")}
    pages["examples/index.md"] = (EXAMPLES / "README.md").read_text(encoding="utf-8")
    pages |= {f"examples/{each.stem}.md": example_page(each) for each in EXAMPLES.glob("*.py")}
    pages |= reference.pages()
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    for image in EXAMPLES.glob("images/*.png"):
        files.append(File.generated(config, f"examples/images/{image.name}", abs_src_path=image))
    return files


def on_page_markdown(markdown, page, **_):
    """Point the links to scripts at their pages, and turn names into links to the reference."""
    up = "../" * page.file.src_uri.count("/")
    markdown = markdown.replace("](../examples/", "](examples/")
    markdown = markdown.replace("examples/README.md", "examples/index.md")
    markdown = re.sub(r"\]\(([\w/]+)\.py\)", r"](\1.md)", markdown)

    def linked(found):
        target = reference.link(found[1])
        return found[0] if target is None else f"[`{found[1]}`]({up}{target})"

    markdown = re.sub(r"`help\(([\w.()]+)\)`", linked, markdown)
    is_api = page.file.src_uri == "api.md"
    return re.sub(r"(?<![\[`])`(\w+)`", linked, markdown) if is_api else markdown
