"""Every example in the README and the manual runs, and so does every notebook."""

import re
import runpy
from pathlib import Path

import jupytext
import pytest
import yaml

import zfit_f2f as f2f

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("README.md"), *ROOT.glob("C*.md"), *ROOT.glob("docs/*.md")])
NOTEBOOKS = runpy.run_path(str(ROOT / "notebooks" / "build.py"))


def blocks(page, language="python"):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.tensorflow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning", "ignore:.*experimental")
@pytest.mark.filterwarnings(
    "ignore:The width is (at its bound|within two errors)"
)  # which is why it gets a limit
@pytest.mark.filterwarnings("ignore:The peak near 9.* Gaussian resolution")  # as the README says
@pytest.mark.filterwarnings("ignore:The data allow .* points' scatter")  # likewise
@pytest.mark.filterwarnings("ignore:1 of . toys had a warning")  # as chance gives some
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_run_and_print_what_the_page_shows(page, request, tmp_path, monkeypatch, capsys):
    code = "\n".join(blocks(page))
    if "datasets." in code:
        request.getfixturevalue("public_data")
    monkeypatch.chdir(tmp_path)
    exec(compile(code, page.name, "exec"), {"__name__": "__main__"})
    printed = capsys.readouterr().out
    assert [shown for shown in blocks(page, "text") if shown not in printed] == []


def test_the_readme_leads_from_masses_to_a_table_and_a_figure_with_no_public_data(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (code,) = (each for each in blocks(ROOT / "README.md") if "masses" in each)
    exec(code, names := {})
    (found,) = names["spectrum"].resonances
    assert abs(found.m.value - 125) < 3 * found.m.error
    assert abs(found.gamma.value - 4) < 3 * found.gamma.error
    assert str(found.m) in capsys.readouterr().out
    assert (tmp_path / "spectrum.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("page", [*PAGES, *NOTEBOOKS["SOURCES"]], ids=lambda page: page.name)
def test_links_lead_somewhere_on_a_git_host(page):
    text = re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)
    for link in re.findall(r'(?:\]\(|src=")(?!http)([^)"]+)', text):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@pytest.mark.tensorflow
def test_the_api_reference_lists_every_public_name():
    listed = re.findall(r"^   ([\w.]+)$", (ROOT / "docs" / "reference.md").read_text(), re.MULTILINE)
    inner = [
        f"{module}.{name}" for module in ("loss", "plot", "datasets") for name in getattr(f2f, module).__all__
    ]
    assert sorted(listed) == sorted({*f2f.__all__, *inner} - {"loss", "plot", "datasets", "pdf"})


def test_the_citation_and_the_changelog_have_the_package_s_version():
    (version,) = re.findall(r'^version = "(.*)"', (ROOT / "pyproject.toml").read_text(), re.MULTILINE)
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == version
    assert re.findall(r"^## (\d.*)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[0] == version


@pytest.mark.tensorflow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
@pytest.mark.parametrize("source", NOTEBOOKS["SOURCES"], ids=lambda source: source.stem)
def test_a_notebook_runs_and_is_stored_with_its_figures(source, request):
    stored = jupytext.read(source.with_suffix(".ipynb"))
    assert [cell.source for cell in stored.cells] == [cell.source for cell in jupytext.read(source).cells]
    if "datasets." in source.read_text(encoding="utf-8"):
        request.getfixturevalue("public_data")

    def captions(notebook):
        return [
            cell.metadata["mystnb"]["image"]["alt"]
            for cell in notebook.cells
            for output in cell.get("outputs", ())
            if "image/png" in output.get("data", {})
        ]

    assert captions(NOTEBOOKS["executed"](source)) == captions(stored) != []
