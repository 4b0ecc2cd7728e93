"""Every benchmark runs at its smallest size, and has a row in the README's table.

A benchmark is any module in a folder of `benchmarks/`, so a new one is found with no list to extend.
"""

import importlib
import importlib.util
import os
import re
import sys
from pathlib import Path

import pooch
import pytest

FOLDER = Path(__file__).parent
NOT_BENCHMARKS = FOLDER / "shared", FOLDER / "speed" / "contenders"
BENCHMARKS = sorted(
    ".".join(path.relative_to(FOLDER.parent).with_suffix("").parts)
    for path in FOLDER.rglob("*.py")
    if path.parent not in NOT_BENCHMARKS and path.name not in ("__init__.py", Path(__file__).name)
)

# The benchmarks count the warnings that matter, and a mean over so few toys may be one of nothing.
pytestmark = [pytest.mark.tensorflow, pytest.mark.filterwarnings("ignore")]


@pytest.fixture(autouse=True)
def _offline_in_an_empty_folder(monkeypatch: pytest.MonkeyPatch, tmp_path: Path) -> None:
    """Skip a benchmark where it would download data, and keep what it writes out of the repository."""

    def skip(*_: object, **__: object) -> None:
        pytest.skip("needs public data: set ZFIT_F2F_DATA to the folder that holds them")

    monkeypatch.setattr(pooch, "retrieve", skip)
    if os.environ.get("ZFIT_F2F_DATA"):
        monkeypatch.setenv("ZFIT_F2F_DATA", os.path.abspath(os.environ["ZFIT_F2F_DATA"]))
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", BENCHMARKS)
def test_a_benchmark_prints_figures(name: str, capsys: pytest.CaptureFixture[str]) -> None:
    """Run it in this process, so that TensorFlow is imported once for all."""
    importlib.import_module(name).main(["--smallest"])
    printed = capsys.readouterr().out
    without_headers = re.sub(r"^.*\n\|---.*\n", "", printed, flags=re.MULTILINE)
    assert re.search(r"\d", without_headers), printed


@pytest.mark.skipif(not importlib.util.find_spec("ROOT"), reason="needs ROOT: pip install --pre root")
def test_the_comparison_with_roofit(capsys: pytest.CaptureFixture[str]) -> None:
    """Run the rows that `speed.peers` leaves out unless it is given a Python with ROOT."""
    importlib.import_module("benchmarks.speed.peers").main(["--smallest", "--roofit", sys.executable])
    assert "RooFit binned" in capsys.readouterr().out


def test_the_readme_has_one_row_for_each_benchmark() -> None:
    """Compare the first column of its table with the modules."""
    readme = (FOLDER / "README.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^\| `python -m ([\w.]+)", readme, re.MULTILINE)) == BENCHMARKS


def test_the_manual_cites_only_benchmarks_that_exist() -> None:
    """Look for both modules and paths, in every page."""
    for page in [*FOLDER.parent.glob("*.md"), *FOLDER.parent.glob("docs/*.md")]:
        text = page.read_text(encoding="utf-8")
        for name in re.findall(r"-m (benchmarks[\w.]*\w)", text):
            assert name in BENCHMARKS, page.name
        for path in re.findall(r"\bbenchmarks/([\w./]*\w)", text):
            assert (FOLDER / path).exists(), page.name
