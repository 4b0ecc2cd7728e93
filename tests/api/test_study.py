import json
import multiprocessing
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import zfit
from scipy import stats

import reference
import zfit_f2f as f2f
from zfit_f2f._math.window import Window
from zfit_f2f._zfit.truth import tabulate

pytestmark = pytest.mark.tensorflow

WINDOW = reference.PAPER_WINDOW
SAMPLE = Path(__file__).parent / "samples" / "checkpoint_v1.jsonl"


def truth(events=20_000, n_signal=2000, gamma=10):
    background = f2f.SmoothBackground(WINDOW, 1, coeffs=[-0.375], extended=events)
    return f2f.ExplicitInterferencePDF(125, gamma, np.pi, n_signal, background, resolution=3)


def study(n_toys=4, pdf=None, background=None, **options):
    options = {"seed": 7, "resolution": 3, "progress": False} | options
    return f2f.toy_study(pdf or truth(), background or f2f.SmoothBackground(WINDOW, 1), n_toys, **options)


def numbers(result):
    return np.array([result.m, result.gamma, result.m_error, result.gamma_error, result.valid])


@pytest.mark.filterwarnings("ignore:.*goodness of fit is poor")
@pytest.mark.filterwarnings(reference.BY_CHANCE)
def test_pulls_and_coverage():
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    result = study(80)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    for name, true in (("m", 125), ("gamma", 10)):
        pulls = (getattr(result, name) - true) / getattr(result, f"{name}_error")
        assert stats.kstest(pulls, "norm").pvalue > 0.01
        np.testing.assert_array_equal(result.pulls(name), pulls)
        assert result.coverage(name).value == np.mean(np.abs(pulls) < 1)
    drawn = f2f.plot.toys(result).axes[2].patches[0].get_data()
    np.testing.assert_array_equal(drawn.values, np.histogram(result.pulls("m"), drawn.edges)[0])


def test_toys_of_any_pdf_have_its_shape_and_a_poisson_size():
    gauss = zfit.pdf.Gauss(120, 20, zfit.Space("x", 0, 300), extended=400)
    table, rng = tabulate(gauss, Window(*WINDOW)), np.random.default_rng(0)
    toys = [table.draw(rng) for _ in range(300)]
    assert stats.kstest(np.concatenate(toys), stats.truncnorm(-3.5, 4, 120, 20).cdf).pvalue > 0.01
    assert np.mean([toy.size for toy in toys]) == pytest.approx(400, abs=4)
    assert np.std([toy.size for toy in toys]) == pytest.approx(20, rel=0.15)


def dask_executor():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client:
        yield client.get_executor()


@pytest.fixture(params=["threads", "fork", "spawn", "dask"])
def executor(request):
    if request.param == "dask":
        yield from dask_executor()
    elif request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
    else:
        with ProcessPoolExecutor(1, multiprocessing.get_context(request.param)) as pool:
            yield pool


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore:.*use of fork", "ignore:.*No toy is as extreme", "ignore:None of"
)
def test_a_seed_gives_the_same_numbers_on_every_executor(executor):
    sigma = lambda m: 3 + 0 * m  # noqa: E731
    np.testing.assert_array_equal(
        numbers(study(executor=executor, resolution=sigma)), numbers(study(resolution=sigma))
    )

    x = reference.draw(lambda x: reference.explicit(x, b=3e3, r=0.001), WINDOW, np.random.default_rng(0))
    background = f2f.SmoothBackground(WINDOW, 1)
    there, here = (
        f2f.scan(x, background, [100, 150], [10], envelope=False, progress=False, executor=each)
        for each in (executor, None)
    )
    np.testing.assert_allclose(there.q, here.q, atol=1e-6)
    assert here.global_p0(50, seed=2, executor=executor) == here.global_p0(50, seed=2)

    signal = f2f.FourierEffectiveSignal(
        125, 10, zfit.Parameter("n_sym", 0.0), zfit.Parameter("n_asym", 0.0), WINDOW
    )
    loss = zfit.loss.ExtendedUnbinnedNLL(f2f.F2FTotalPDF(signal, background), x)
    np.testing.assert_array_equal(
        *(f2f.discovery(loss, signal, n_toys=5, seed=1, executor=each).toys for each in (executor, None))
    )


def test_failed_toys_are_kept_and_marked():
    with pytest.warns(f2f.F2FWarning) as issued:
        result = study(3, pdf=truth(events=1e-6, n_signal=0))
    assert [str(each.message) for each in issued] == list(result.warnings)
    assert "3 of 3 toys have no valid fit" in result.warnings[0]
    assert result.valid.tolist() == [False] * 3
    assert np.isnan(result.m).all()
    assert "no events" in result.toy_warnings[0][0]
    assert "3 failed" in f2f.plot.toys(result).axes[1].get_title("right")


def test_a_killed_study_resumes_and_loses_nothing(tmp_path, monkeypatch):
    path = tmp_path / "toys.jsonl"
    program = f"from api.test_study import study; study(10_000, checkpoint={str(path)!r})"
    with subprocess.Popen(
        [sys.executable, "-c", program], cwd=Path(reference.__file__).parent, stderr=subprocess.DEVNULL
    ) as process:
        while process.poll() is None and not (path.exists() and path.read_bytes().count(b"\n") > 3):
            time.sleep(0.05)
        process.kill()
    with path.open("ab") as file:
        file.write(b'{"toy": 999, "m": 12')
    done = path.read_bytes().count(b"\n") - 1
    whole = study(done + 2)

    solve, fitted = f2f._api.toy_study.measure, []
    monkeypatch.setattr("zfit_f2f._api.toy_study.measure", lambda *given: fitted.append(1) or solve(*given))
    np.testing.assert_allclose(
        numbers(study(done + 2, checkpoint=path, seed=None)), numbers(whole), rtol=1e-7
    )
    assert len(fitted) == 2
    assert [json.loads(line).get("toy") for line in path.read_text().splitlines()] == [None, *range(done + 2)]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 8}, "seed"),
        ({"resolution": 3.1}, "resolution"),
        ({"pdf": truth(gamma=10.1)}, "truth"),
        ({"background": f2f.SmoothBackground(WINDOW, 2)}, "background"),
        ({"background": f2f.SmoothBackground(WINDOW, 1, log=True)}, "background"),
        ({"m": (100, 150)}, "m"),
        ({"envelope": True, "remainder": 0}, "remainder, envelope"),
    ],
)
def test_a_checkpoint_from_other_settings_is_refused_and_kept(tmp_path, change, named):
    path = Path(shutil.copy(SAMPLE, tmp_path))
    with pytest.raises(ValueError, match=f"other settings: .*{named}"):
        study(checkpoint=path, **change)
    assert path.read_bytes() == SAMPLE.read_bytes()


def test_a_checkpoint_of_format_1_opens_whole(tmp_path):
    stored = [json.loads(line) for line in SAMPLE.read_text().splitlines()[1:]]
    result = study(len(stored), checkpoint=shutil.copy(SAMPLE, tmp_path))
    assert result.gamma_error.tolist() == [record["gamma_error"] for record in stored]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("my thesis", "not a toy study's"),
        ("{}\n", "not a toy study's"),
        ('HEADER\n{"toy"\n', "damaged at line 2"),
        ('HEADER\n{"toy": 0, "m": [1], "valid": true, "warnings": []}\n', r"line 2: m cannot be \[1\]"),
        ("NEWER\n", "needs a newer"),
    ],
)
def test_other_files_are_not_overwritten(tmp_path, content, message):
    path, header = tmp_path / "file", SAMPLE.read_text().splitlines()[0]
    content = content.replace("HEADER", header).replace(
        "NEWER", header.replace('"format_version": 1', '"format_version": 2')
    )
    path.write_text(content)
    with pytest.raises(ValueError, match=message):
        study(checkpoint=path)
    assert path.read_text() == content


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_toys": 0}, ValueError, "n_toys must be between"),
        ({"sigma": 3}, TypeError, "sigma is not an option of fit"),
        ({"resolution": -1}, ValueError, "resolution must be non-negative"),
        ({"pdf": zfit.pdf.Gauss(125, 5, zfit.Space("x", *WINDOW))}, ValueError, "truth must be extended"),
        ({"background": f2f.SmoothBackground((0, 100), 1)}, ValueError, "does not cover"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        study(**options)
