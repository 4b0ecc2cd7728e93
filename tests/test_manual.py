"""Every example in the README and the manual runs, and so does every notebook."""

import re
import runpy
from pathlib import Path

import jupytext
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = runpy.run_path(str(ROOT / "notebooks" / "build.py"))


def examples(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning", "ignore:.*experimental")
@pytest.mark.filterwarnings("ignore:The background has a hump under the peak near 91")  # as the README says
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, request, tmp_path, monkeypatch):
    if "datasets." in examples(page):
        request.getfixturevalue("public_data")
    monkeypatch.chdir(tmp_path)
    exec(compile(examples(page), page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_reference_is_current():
    assert (
        runpy.run_path(str(ROOT / "docs" / "build_api.py"))["reference"]()
        == (ROOT / "docs" / "api.md").read_text()
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
@pytest.mark.parametrize("source", NOTEBOOKS["SOURCES"], ids=lambda source: source.stem)
def test_a_notebook_runs_and_is_stored_with_its_figures(source, request):
    stored = jupytext.read(source.with_suffix(".ipynb"))
    assert [cell.source for cell in stored.cells] == [cell.source for cell in jupytext.read(source).cells]
    if "datasets." in source.read_text():
        request.getfixturevalue("public_data")

    def figures(notebook):
        return sum(
            "image/png" in output.get("data", {})
            for cell in notebook.cells
            for output in cell.get("outputs", ())
        )

    assert figures(NOTEBOOKS["executed"](source)) == figures(stored) > 0
