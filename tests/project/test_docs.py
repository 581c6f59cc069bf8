"""The README's examples run, and the links between the pages lead somewhere."""

import re
import subprocess
import sys
from urllib.parse import unquote, urlsplit

import pytest
from cli_support import child_environment
from places import ROOT

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]

FENCE = re.compile(r"^```(\w*)[^\n]*\n(.*?)^```$", re.MULTILINE | re.DOTALL)
OPENED_NAME = re.compile(r"""\b(?:Cache|Cache\.attach|Cache\.create)\(\s*["']([\w.-]+)["']""")
LINK = re.compile(r"\]\(<?([^)\s>]+)|^\[[^\]^]+\]:\s*(\S+)", re.MULTILINE)


def python_of(markdown):
    """A page's Python blocks as one program, each line at its line number in the page."""
    program = ""
    for block in FENCE.finditer(markdown):
        if block[1] == "python":
            program += "\n" * (markdown.count("\n", 0, block.start(2)) - program.count("\n"))
            program += block[2]
    return program


def anchors(page):
    """The fragments that GitHub gives a page's headings."""
    headings = re.findall(r"^#+ +(.+)$", FENCE.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", text.strip().lower()).replace(" ", "-") for text in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text()))
    broken = []
    for link in map("".join, LINK.findall(prose)):
        url = urlsplit(link)
        if url.scheme or url.netloc:
            continue
        target = page.parent / unquote(url.path) if url.path else page
        if not target.exists() or (
            url.fragment and target.suffix == ".md" and url.fragment not in anchors(target)
        ):
            broken.append(link)
    return broken


def test_the_readme_examples_run(new_name, tmp_path):
    program = python_of(README.read_text())
    names = set(OPENED_NAME.findall(program))
    assert names, "the README has no example that opens a cache"
    for name in names:
        program = re.sub(rf"""(["']){re.escape(name)}\1""", repr(new_name()), program)
    script = tmp_path / "readme.py"
    script.write_text(program)
    done = subprocess.run(
        [sys.executable, script],
        cwd=tmp_path,
        env=child_environment(),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_relative_links_resolve(page):
    assert broken_links(page) == []


def test_the_link_check_finds_missing_pages_and_headings(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `get` call\n"
        "[a](page.md#the-get-call) [b](#absent) [c](absent.md) `x[0](code)`\n"
        "[d](https://example.invalid/page)\n"
        "[e]: gone.md\n"
    )
    assert broken_links(page) == ["#absent", "absent.md", "gone.md"]
