import os
import re
import subprocess
import sys

import numpy as np
import pytest

import zfit_f2f as f2f
from zfit_f2f import demo


@pytest.mark.tensorflow
def test_the_toy_demo_is_quiet_and_finds_the_truth(tmp_path):
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("TF_", "ZFIT_"))}
    command = [sys.executable, "-m", "zfit_f2f.demo"]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
    assert len(run.stderr.splitlines()) <= 2, run.stderr  # matplotlib may report building its font cache
    for name, truth in (("m", 125), ("gamma", 10)):
        value, error = map(float, re.search(rf"^{name} +(\S+) +(\S+)$", run.stdout, re.MULTILINE).groups())
        assert abs(value - truth) < 3 * error
    assert (tmp_path / "f2f_toy.png").read_bytes().startswith(b"\x89PNG")
    rows = re.findall(r"^\d +(\S+) \+- (\S+) +(\S+) \+- (\S+) +\S+$", run.stdout, re.MULTILINE)
    found = np.array(rows, float).reshape(3, 2, 2)
    assert (np.abs(found[..., 0] - [[91, 4], [125, 6], [168, 3]]) < 3 * found[..., 1]).all()
    assert (tmp_path / "f2f_spectrum.png").exists()


def test_the_cms_demo_explains_its_result(public_data, tmp_path, capsys):
    assert demo.main(["--data", "cms-z", "--output", str(tmp_path / "z.pdf")]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert all(text in printed for text in ("10,851 events", "world averages", "radiate"))
    found = re.search(r"m = (\S+) \+- (\S+) and gamma = (\S+) \+- (\S+) GeV", printed).groups()
    values, errors = np.array(found, float).reshape(2, 2).T
    assert (np.abs(values - [91.154, 2.4955]) < 2 * errors).all()  # the PDG's, with a constant width
    assert (tmp_path / "z.pdf").exists()


def test_the_babar_demo_finds_the_omega_where_babar_does(public_data, tmp_path, capsys):
    assert demo.main(["--data", "babar-pipi", "--output", str(tmp_path / "pions.png")]) == 0
    _, omega = re.findall(r"^\d +(\S+) \+- \S+ +(\S+) \+- \S+ +\S+$", capsys.readouterr().out, re.MULTILINE)
    assert (np.abs(np.array(omega, float) - [0.78191, 0.00813]) < [0.00024, 0.00045]).all()
    assert (tmp_path / "pions.png").exists()


def test_missing_data_give_one_line_and_no_traceback(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("ZFIT_F2F_DATA", str(tmp_path))
    assert demo.main(["--data", "cms-z"]) == 1
    assert capsys.readouterr().err.startswith("error: ZFIT_F2F_DATA is set")


def test_no_file_beside_the_named_one_is_replaced(tmp_path, monkeypatch, capsys):
    edges = np.linspace(60, 120, 31)
    result = f2f.fit((np.rint(1000 + 3000 * np.diff(np.arctan((edges - 90) / 2))), edges), 0)
    for name in "_spectrum", "_toy":
        monkeypatch.setattr(demo, name, lambda seed: demo._Demo("A peak", "Mass", result, ""))
    for name in "f2f_spectrum.png", "figure.png":
        (tmp_path / name).write_text("mine")
    assert demo.main(["--output", str(tmp_path / "figure")]) == 0
    assert "Figure not saved" in capsys.readouterr().out
    assert [path.read_text() for path in tmp_path.glob("*.png")] == ["mine", "mine"]
    assert (tmp_path / "figure").read_bytes().startswith(b"\x89PNG")
