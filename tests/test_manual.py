"""The code in the manual, the docstrings and the examples runs as it is written."""

import doctest
import importlib
import pkgutil
import re
import runpy
import sys
from pathlib import Path

import pytest

import ordthresh

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
MODULES = [module.name for module in pkgutil.walk_packages(ordthresh.__path__, "ordthresh.")]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    if plt := sys.modules.get("matplotlib.pyplot"):
        plt.close("all")


def words(text):
    # How close to zero the last gradient comes depends on the processor.
    return re.sub(r"gradient: +\S+", "", text).split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, capsys):
    """A text block straight after a Python block is what that prints."""
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "manual"}
    for code, shown in re.findall(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", text, re.S):
        exec(compile(code, str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        if shown:
            assert words(printed) == words(shown)


def code_of(file):
    text = file.read_text(encoding="utf-8")
    return text if file.suffix == ".py" else "".join(re.findall(r"```python\n(.*?)```", text, re.S))


def earlier_programs():
    """The pages and examples of every release, but for those that run above as they are."""
    seen = {code_of(file).strip() for file in [*PAGES, *EXAMPLES]}
    for manual in sorted((ROOT / "tests" / "manuals").glob("release_*.txt")):
        parts = re.split(r"^### (.*)\n", manual.read_text(encoding="utf-8"), flags=re.M)
        for name, code in zip(parts[1::2], parts[2::2], strict=True):
            if code.strip() not in seen:
                seen.add(code.strip())
                yield pytest.param(name, code, id=f"{manual.stem}-{Path(name).name}")


@pytest.mark.parametrize(("name", "code"), list(earlier_programs()))
def test_the_manual_of_an_earlier_release_still_runs(name, code, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name])
    exec(compile(code, name, "exec"), {"__name__": "__main__"})
    printed = capsys.readouterr().out
    assert printed or "print(" not in code


def anchors(page):
    """The anchors that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_files_exist(page):
    # Equations are indented, and l[i](u) in one is no link.
    text = re.sub(r"^    .*", "", page.read_text(encoding="utf-8"), flags=re.M)
    for path, anchor in re.findall(r"\]\(([^):#]*)(?:#([^)]*))?\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
    for path in re.findall(r"[` ](\w+/[\w/]*\.(?:py|R|txt))[` ]", text):
        assert (ROOT / path).exists() or (ROOT / "ordthresh" / path).exists(), path


def test_the_readme_leads_to_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name}" not in readme] == []


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda s: s.name)
def test_example(script, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


def test_docstrings():
    found = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.attempted for result in found) > 0
    assert sum(result.failed for result in found) == 0
