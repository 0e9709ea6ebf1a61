"""The manual's code runs, and its links lead somewhere."""

import re
from urllib.parse import unquote

import pytest
from scripts import ROOT, run

MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [*MANUAL, *sorted(ROOT.glob("examples/*.md")), *sorted(ROOT.glob("benchmarks/*.md"))]


def name(page):
    return page.relative_to(ROOT).as_posix()


def part(text, language):
    """The blocks in one language, or with None the prose. Other lines become blank."""
    inside, indent, lines = None, 0, []
    for line in text.splitlines():
        if fence := re.match(r"( *)```(\w*)", line):
            inside, indent = fence[2] if inside is None else None, len(fence[1])
        lines.append("" if fence or inside != language else line[indent if inside else 0 :])
    return "\n".join(lines)


def read(page, language=None):
    return part(page.read_text(encoding="utf-8"), language)


def anchors(page):
    headings = re.findall(r"^#+ +(.*?) *$", read(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose, broken = re.sub(r"`[^`\n]*`", "", read(page)), []
    for link in re.findall(r'(?:\]\(|(?:src|href)="|(?m:^)\[[^\]^]+\]: +)([^\s)"]+)', prose):
        if not re.match(r"[a-z]+:", link):
            file, _, anchor = unquote(link).partition("#")
            target = page.parent / file if file else page
            checked = anchor and target.suffix == ".md"
            if not target.exists() or (checked and anchor not in anchors(target)):
                broken.append(link)
    return broken


@pytest.mark.parametrize("page", [p for p in MANUAL if read(p, "python").strip()], ids=name)
def test_code_blocks_run(page, tmp_path):
    script = tmp_path / f"{page.stem}_page.py"  # a traceback's line numbers are the page's
    script.write_text(read(page, "python"), encoding="utf-8")
    run(script, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_and_images_exist(page):
    assert broken_links(page) == []


def test_blocks_are_found_in_order_and_on_their_own_lines():
    text = "a\n```python\nb = 1\n```\n```sh\nc\n```\n- d\n  ```python\n  if b:\n      b\n  ```"
    assert part(text, "python") == "\n\nb = 1\n\n\n\n\n\n\nif b:\n    b\n"


def test_broken_links_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        '# A `title`\n[a](page.md#a-title) [b](#other) ![c](c.png) <img src="d.png">\n'
        "[e](https://example.org) `f[0](1)`\n```\n[g](g.md)\n```\n[h]: h.md\n"
    )
    assert broken_links(page) == ["#other", "c.png", "d.png", "h.md"]
