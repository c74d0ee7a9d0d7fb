"""Every Python block in the guides runs, in order. test_shipped.py runs the README's."""

import re
from pathlib import Path

import pytest

import dicali

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs/guides").glob("*.md"))


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.stem)
@pytest.mark.filterwarnings("ignore:The correction acted on")  # as it must, on those toy models
@pytest.mark.usefixtures("no_pictures")
def test_the_pages_code_runs(page):
    names = {"__name__": "page"}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), names)
    assert "dicali" in names


def test_the_readmes_links_lead_somewhere():
    links = re.findall(r"\]\(([^)#]+)", (ROOT / "README.md").read_text("utf-8"))
    assert len(links) > 10 and [link for link in links if not (ROOT / link).exists()] == []


def test_each_figure_in_the_readme_is_in_the_study_that_it_links_to():
    prose = re.sub(r"```.*?```", "", (ROOT / "README.md").read_text("utf-8"), flags=re.DOTALL)
    checked = 0
    for passage in re.split(r"\n\n|\n- ", prose):
        studies = re.findall(r"\((docs/studies/\w+\.md)", passage)
        text = re.sub(r"\]\(.*?\)|2-WD²|x86-64|Python 3.11|et al. 2025", "", passage)
        for figure in re.findall(r"\d+(?:\.\d+)?%?", text):
            pattern = rf"(?<![\d.]){re.escape(figure)}(?!\d|\.\d)"
            pages = [(ROOT / study).read_text("utf-8") for study in studies]
            assert any(re.search(pattern, page) for page in pages), figure
            checked += 1
    assert checked > 10


def test_the_table_of_names_has_every_public_one():
    page = (ROOT / "docs/index.md").read_text("utf-8")
    assert [name for name in dicali.__all__ if f"`{name}`" not in page] in ([], ["__version__"])


def test_the_tutorial_shows_its_scripts_own_module():
    script = (ROOT / "examples/downscaling.py").read_text("utf-8")
    assert blocks(ROOT / "docs/tutorials/downscaling.md")[0] in script
