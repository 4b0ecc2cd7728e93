"""The manual's site: ``sphinx-build -W docs build/site``."""

import inspect
import os
import sys
from pathlib import Path

import numpydoc.xref

import zfit_f2f

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project = "zfit-f2f"
author = copyright = "The zfit-f2f developers"
version = release = zfit_f2f.__version__

extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.intersphinx",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",  # so that the site shows its formulas with no network too
    "sphinx_copybutton",
    "api_pages",
    "gallery",
    "root_pages",
]
templates_path = ["_templates"]
exclude_patterns = ["_templates", "**/.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
# The notebooks are stored with their output, since some need public data. The tests run them.
nb_execution_mode = "off"

default_role = "literal"
maximum_signature_line_length = 80
python_use_unqualified_type_names = True
autodoc_member_order = "groupwise"
autodoc_type_aliases = {
    name: name
    for name in (
        "ArrayLike",
        "ExcludeLike",
        "ObsLike",
        "ParameterLike",
        "RangeLike",
        "ResolutionLike",
        "Seed",
    )
}
autodoc_preserve_defaults = True
# Some file systems would take these pages for those of `scan` and `discovery`.
autosummary_filename_map = {f"zfit_f2f.{name}": f"zfit_f2f.{name}-class" for name in ("Scan", "Discovery")}
numpydoc_show_class_members = False
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
# Only our classes are linked. numpydoc's own links to Python's types would break without the network.
numpydoc_xref_aliases = {name: name for name in numpydoc.xref.DEFAULT_LINKS} | {
    name: f"{module.__name__}.{name}"
    for module in (zfit_f2f, zfit_f2f.datasets)
    for name in module.__all__
    if inspect.isclass(getattr(module, name))
}

# Links into other manuals need the network, which only the hosted build may count on.
if os.environ.get("READTHEDOCS"):
    intersphinx_mapping = {
        "python": ("https://docs.python.org/3", None),
        "numpy": ("https://numpy.org/doc/stable", None),
        "matplotlib": ("https://matplotlib.org/stable", None),
        "zfit": ("https://zfit.readthedocs.io/en/stable", None),
    }

html_theme = "furo"
html_title = f"zfit-f2f {version}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = False
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True
copybutton_selector = "div:not(.output) > div.highlight pre"
