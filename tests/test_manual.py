"""The Python examples of the README and the manual run, page by page."""

import re
import shutil
from pathlib import Path

import matplotlib
import pytest

from xneon.cli._main import main

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(scope="module")
def demo_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    assert main(["demo", "--keep", str(folder)]) == 0
    return folder


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=lambda page: page.name
)
def test_examples_run(page, demo_files, tmp_path, monkeypatch):
    matplotlib.use("agg")
    shutil.copytree(demo_files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for example in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(example, page.name, "exec"), namespace)
    assert "xneon" in namespace


def test_the_readme_links_to_every_page_and_to_nothing_else():
    linked = {ROOT / link for link in re.findall(r"\]\(([^)#]+)", PAGES[0].read_text("utf-8"))}
    assert all(path.exists() for path in linked)
    assert set(PAGES[1:]) - linked == {ROOT / "docs/index.md"}
