"""The examples of the README and the manual run, page by page."""

import re
import shutil
import tomllib
from pathlib import Path

import pytest
import xarray as xr

import xneon
from tests.manual import HOW_TOS, PICTURE, ROOT, follow
from xneon.cli._main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), *HOW_TOS]


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    assert main(["examples", str(folder)]) == 0
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in page.read_text("utf-8")],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_examples_run(page, examples, tmp_path, monkeypatch):
    shutil.copytree(examples, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    follow(page)
    if page in HOW_TOS:
        (picture,) = PICTURE.findall(page.read_text("utf-8"))
        assert Path(picture).exists() and (page.parent / picture).exists()
        saved = [xr.load_dataset(p) for p in Path().glob("*.nc") if "simulated" not in p.name]
        assert saved
        for result in saved:
            name = next(name for name, values in result.items() if "method" in values.attrs)
            assert (result[f"{name}_flag"] == 0).mean() > 0.8


def test_the_readme_links_to_every_page_and_to_nothing_else():
    linked = {ROOT / link for link in re.findall(r"\]\(([^)#]+)", PAGES[0].read_text("utf-8"))}
    assert all(path.exists() for path in linked)
    assert set(PAGES[1:]) - linked == {ROOT / "docs/index.md"}


def test_the_table_of_producers_has_every_dialect():
    files = (Path(xneon.__file__).parent / "meaning/dialects").rglob("*.toml")
    rows = re.findall(r"^\|[^|]*\|([^|]*)\|", (ROOT / "docs/producers.md").read_text("utf-8"), re.M)
    listed = set(re.findall("`(.+?)`", "".join(rows)))
    assert listed == {tomllib.loads(file.read_text("utf-8"))["name"] for file in files}


@pytest.mark.parametrize("page", ["architecture.md", "contributing.md"])
def test_the_files_and_names_that_the_developers_pages_quote_exist(page):
    quoted = set(re.findall(r"`([\w./]+)`", (ROOT / "docs" / page).read_text("utf-8")))
    paths = {text for text in quoted if text.endswith(".py")}
    assert not [p for p in paths if not (ROOT / "xneon" / p).exists() and not (ROOT / p).exists()]
    source = " ".join(path.read_text("utf-8") for path in (ROOT / "xneon").rglob("*.py"))
    names = {text for text in quoted if re.fullmatch(r"\w*(_|[a-z][A-Z])\w*", text)}
    assert names - set(re.findall(r"\w+", source)) <= {"FutureWarning"}
