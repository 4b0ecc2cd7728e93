import ast
from pathlib import Path

import pytest

import zfit_f2f as f2f

ROOT = Path(f2f.__file__).parent
LAYERS = {
    "_series": 1,
    "_input": 1.5,
    "pdf": 2,
    "loss": 2.5,
    "_analysis": 3,
    "_toys": 3.2,
    "_hypotests": 3.4,
    "plot": 4,
    "datasets": 4,
    "demo": 4,
}


def imports_of(path):
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            base = package[: len(package) - node.level + 1] if node.level else ()
            yield [*base, *node.module.split(".")][0]


def test_public_names():
    assert set(f2f.__all__) == {
        *f2f.pdf.__all__,
        *("Estimate", "F2FWarning", "ResonanceFit", "fit", "pdf", "plot", "datasets"),
        *("fit_coefficients", "fit_cross_section", "fourier_coefficients", "FourierCoefficients"),
        *("Stability", "Variation", "loss", "discovery", "Discovery", "scan", "Scan", "GlobalP0"),
        *("width_limit", "WidthLimit", "toy_study", "ToyStudy"),
    }
    assert set(f2f.pdf.__all__) == {
        *("ExplicitInterferencePDF", "F2FTotalPDF", "FourierEffectiveSignal", "PublishedEffectiveSignal"),
        *("RelativeResolution", "SmoothBackground", "TemplateBackground"),
    }
    assert set(f2f.plot.__all__) == {"fit", "coefficients", "contour", "scan", "limit", "toys"}
    assert set(f2f.loss.__all__) == {"CompressedNLL"}
    assert set(f2f.datasets.__all__) == {
        *("cms_z_mumu", "cms_four_lepton", "babar_pipi", "kloe_omega_pi", "atlas_dilepton"),
        "CrossSections",
    }


@pytest.mark.parametrize("module", [f2f, f2f.pdf, f2f.loss, f2f.plot, f2f.datasets])
def test_public_names_are_documented(module):
    assert all(getattr(module, name).__doc__ for name in module.__all__)


def test_imports_run_one_way_through_the_layers():
    for path in ROOT.rglob("*.py"):
        layer = LAYERS.get(path.relative_to(ROOT).parts[0].removesuffix(".py"))
        if layer is not None:
            imported = set(imports_of(path))
            assert max((LAYERS.get(name, 0) for name in imported), default=0) <= layer, path
            assert layer > 1 or "zfit" not in imported, path
            assert layer >= 4 or "matplotlib" not in imported, path


def test_private_names_of_other_packages_stay_in_one_module():
    trees = {path: ast.parse(path.read_text()) for path in ROOT.rglob("*.py")}
    nodes = [node for tree in trees.values() for node in ast.walk(tree)]
    ours = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    ours |= {
        node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
    }
    ours |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    ours = (ours | {"_replace", "_asdict", "_fields"}) - {
        "_minuit_minimizer",
        "_hook_sample",
        "_get_params",
        "_to_orm",
    }
    for path, tree in trees.items():
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        foreign = {name for name in used - ours if name.startswith("_") and not name.startswith("__")}
        assert not foreign or path.name == "_private_names.py", (path, foreign)
