import ast
import dataclasses
import graphlib
import importlib
import inspect
import textwrap
import typing
from pathlib import Path

import pytest

import zfit_f2f as f2f
from zfit_f2f._data.forms import Events, Histogram
from zfit_f2f._data.sorted_points import SortedPoints
from zfit_f2f._model.costs import cost_of

pytestmark = pytest.mark.tensorflow

ROOT = Path(f2f.__file__).parent
# Every folder, and each module at the top. A module may import from its own entry and from those before it.
LAYERS = [
    *("_warnings", "_lazy", "_math", "_data", "_model"),
    *("_fit", "_fit.checks", "_fit.scanning", "_fit.solutions", "_fit.spectrum"),
    *("_api.records", "_api.export", "_api.results", "_api"),
    *("_pdf_parts.curves", "_pdf_parts", "pdf", "loss"),
    *("_zfit", "_zfit.losses", "_zfit.composing", "_zfit.hypotheses"),
    *("plot", "datasets", "", "demo"),
]
WITH_TENSORFLOW = {"_pdf_parts", "pdf", "loss", "_zfit"}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix("__init__").rstrip("."): path
    for path in ROOT.rglob("*.py")
}


def imports_of(module):
    """Yield what a module imports when it runs: ours by their keys in MODULES."""
    package = MODULES[module].relative_to(ROOT).parts[:-1]
    body = ast.parse(MODULES[module].read_text()).body
    running = [each for each in body if "TYPE_CHECKING" not in ast.unparse(getattr(each, "test", ast.Pass()))]
    for node in (node for each in running for node in ast.walk(each)):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.split(".")[0]
        elif isinstance(node, ast.ImportFrom):
            source = [*package[: len(package) - node.level + 1], *filter(None, [node.module])]
            for alias in node.names:
                yield inner if (inner := ".".join([*source, alias.name])) in MODULES else ".".join(source)


def test_public_names():
    assert set(f2f.__all__) == {
        *f2f.pdf.__all__,
        *("Estimate", "F2FWarning", "ResonanceFit", "fit", "pdf", "plot", "datasets"),
        *("fit_coefficients", "fit_cross_section", "fourier_coefficients", "FourierCoefficients"),
        *("Stability", "Variation", "loss", "discovery", "Discovery", "scan", "Scan", "GlobalP0"),
        *("width_limit", "WidthLimit", "StrengthLimits", "toy_study", "ToyStudy"),
        *("fit_spectrum", "Channel", "SpectrumFit", "Resonance", "TriedBackground", "SpectrumToys"),
        *("Solutions", "Solution"),
        *("Points", "InitialStateRadiation", "MassAndWidth", "Breakdown", "fit_loss", "from_dict"),
        *("known", "KnownState"),
        *(
            "Fixed",
            "EmpiricalResolution",
            "FittedResolution",
            "Response",
            "FinalStateRadiation",
            "PhaseSpace",
            "Propagator",
            "upper_limit",
            "UpperLimit",
        ),
    }
    assert set(f2f.pdf.__all__) == {
        *("ExplicitInterferencePDF", "F2FTotalPDF", "FourierEffectiveSignal", "PublishedEffectiveSignal"),
        "PropagatorEffectiveSignal",
        *("RelativeResolution", "SmoothBackground", "TemplateBackground"),
    }
    assert set(f2f.plot.__all__) == {
        *("fit", "alternatives", "coefficients", "contour"),
        *("scan", "limit", "profile", "toys"),
    }
    assert set(f2f.loss.__all__) == {"CompressedNLL"}
    assert set(f2f.datasets.__all__) == {
        *(
            "cms_z_mumu",
            "cms_upsilon_mumu",
            "cms_four_lepton",
            "babar_pipi",
            "kloe_omega_pi",
            "atlas_dilepton",
        ),
        *("babar_rb", "babar_three_pions", "besiii_psi2s_pipi", "snd_phi", "cmd3_kskl", "bes_jpsi"),
        "crystal_ball_r",
        "CrossSections",
    }


@pytest.mark.parametrize("module", [f2f, f2f.pdf, f2f.loss, f2f.plot, f2f.datasets])
def test_public_names_are_documented(module):
    assert not [name for name in module.__all__ if not has_written_docstring(getattr(module, name))]


def has_written_docstring(thing):
    """Tell it from the source, since a dataclass or a named tuple makes a ``__doc__`` of its signature."""
    tree = ast.parse(textwrap.dedent(inspect.getsource(thing)))
    return bool(ast.get_docstring(tree if inspect.ismodule(thing) else tree.body[0]))


@dataclasses.dataclass
class BareDataclass:
    value: float


class BareTuple(typing.NamedTuple):
    value: float


@pytest.mark.parametrize("bare", [BareDataclass, BareTuple])
def test_a_generated_docstring_does_not_count(bare):
    assert bare.__doc__
    assert not has_written_docstring(bare)


def test_help_shows_a_pdf_s_own_arguments():
    assert list(inspect.signature(f2f.TemplateBackground).parameters) == [
        "mc",
        "obs",
        "extended",
        "variations",
        "name",
        "label",
    ]
    assert {"plot", "datasets"} <= set(dir(f2f))


def layer_of(module):
    """Return the folder that holds a module, or the module itself if it stands at the top."""
    return ".".join(MODULES[module].relative_to(ROOT).parts[:-1]) or module


def test_imports_run_one_way_through_the_folders():
    assert {layer_of(module) for module in MODULES} == set(LAYERS)
    for module in MODULES:
        allowed = LAYERS[: LAYERS.index(layer_of(module)) + 1]
        upward = [name for name in imports_of(module) if name in MODULES and layer_of(name) not in allowed]
        assert not upward, module


def test_only_some_folders_load_tensorflow_or_matplotlib():
    for module in MODULES:
        folder, imported = module.split(".")[0], {name.split(".")[0] for name in imports_of(module)}
        if folder not in {*WITH_TENSORFLOW, "demo"}:
            assert not imported & {*WITH_TENSORFLOW, "zfit", "tensorflow", "hepstats"}, module
        assert folder in ("plot", "demo") or "matplotlib" not in imported, module


def test_each_algorithm_that_differs_by_kind_of_data_knows_every_kind_and_refuses_others():
    dispatching = [
        getattr(importlib.import_module(f"zfit_f2f.{module}"), node.name)
        for module, path in MODULES.items()
        for node in ast.parse(path.read_text()).body
        if "singledispatch" in map(ast.unparse, getattr(node, "decorator_list", ()))
    ]
    assert cost_of in dispatching
    architecture = (ROOT.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
    for function in dispatching:
        assert set(function.registry) == {object, Events, Histogram, SortedPoints}, function
        with pytest.raises(NotImplementedError, match=r"^str "):
            function(*["other data"] * len(inspect.signature(function).parameters))
        assert function.__module__.removeprefix("zfit_f2f.").replace(".", "/") + ".py" in architecture


def test_no_import_goes_in_a_circle():
    graph = {module: set(imports_of(module)) & MODULES.keys() for module in MODULES}
    assert "_fit.minimiser" in graph["_fit.start"]
    graphlib.TopologicalSorter(graph).prepare()  # it raises an error that names the circle


def test_private_names_of_other_packages_stay_in_one_module():
    trees = {path: ast.parse(path.read_text()) for path in ROOT.rglob("*.py")}
    nodes = [node for tree in trees.values() for node in ast.walk(tree)]
    ours = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    ours |= {
        node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
    }
    ours |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    ours = (ours | {"_replace", "_asdict", "_fields", "_make"}) - {
        "_minuit_minimizer",
        "_hook_sample",
        "_get_params",
        "_to_orm",
    }
    for path, tree in trees.items():
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        foreign = {name for name in used - ours if name.startswith("_") and not name.startswith("__")}
        assert not foreign or path.name == "private_names.py", (path, foreign)


def test_undocumented_names_of_zfit_stay_in_that_module_too():
    names = "hashint get_repr reset_cache_self add_cache_deps v0 distribution external_captures original_init"
    for path in set(ROOT.rglob("*.py")) - {ROOT / "_pdf_parts" / "private_names.py"}:
        nodes = list(ast.walk(ast.parse(path.read_text())))
        used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        used |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        assert not used & set(names.split()), path
