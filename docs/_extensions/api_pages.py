"""What the API pages show, and links to them from every public name that is set as code.

So the Markdown pages and the docstrings need no markup that only Sphinx can read.
"""

import inspect
import re
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util.nodes import make_refnode

_PACKAGE = "zfit_f2f"
_NAME = re.compile(r"(?:f2f)?\.?([\w.]+)(\(.*\))?")
_NO_PLACE_FOR_A_LINK = nodes.reference, nodes.title, addnodes.desc_signature


def _is_skipped(app: Sphinx, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """Leave out what a class has from zfit or from a tuple, and our answers to zfit's own hooks."""
    function = getattr(member, "fget", member)
    module = str(getattr(function, "__module__", "")) if inspect.isroutine(function) else ""
    return skip or not module.startswith(_PACKAGE) or module.endswith("_private_names")


def _signature(
    app: Sphinx, what: str, name: str, thing: Any, options: Any, signature: str | None, returns: str | None
) -> tuple[str | None, str | None]:
    """Hide the arguments of a result, which users do not create."""
    if what == "class" and thing.__module__.startswith(f"{_PACKAGE}._api.results"):
        return "", None
    # Sphinx leaves this wrapper around an alias that is part of a larger type.
    return signature and re.sub(r"TypeAliasForwardRef\('(\w+)'\)", r"\1", signature), returns


def _link_names(app: Sphinx, doctree: nodes.document, docname: str) -> None:
    objects = app.env.domains.python_domain.objects
    known = {
        name.removeprefix(f"{_PACKAGE}."): entry
        for name, entry in objects.items()
        if entry.objtype != "module" and not entry.aliased
    }
    for literal in list(doctree.findall(nodes.literal)):
        found = _NAME.fullmatch(literal.astext())
        if not found or _lies_within(literal, _NO_PLACE_FOR_A_LINK):
            continue
        name, call = found.groups()
        entries = [known[name]] if name in known else []
        if not entries and (call or "_" in name):  # a method, if only one class has it
            entries = [
                each for key, each in known.items() if key.endswith(f".{name}") and each.objtype == "method"
            ]
        if len(entries) == 1 and entries[0].docname != docname:
            link = make_refnode(
                app.builder, docname, entries[0].docname, entries[0].node_id, literal.deepcopy()
            )
            literal.parent.replace(literal, link)


def _lies_within(node: nodes.Node, kinds: tuple[type, ...]) -> bool:
    return node is not None and (isinstance(node, kinds) or _lies_within(node.parent, kinds))


def setup(app: Sphinx) -> dict[str, bool]:
    """Register with Sphinx."""
    app.connect("autodoc-skip-member", _is_skipped)
    app.connect("autodoc-process-signature", _signature, priority=100)
    app.connect("doctree-resolved", _link_names)
    return {"parallel_read_safe": True}
