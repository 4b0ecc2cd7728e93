"""The `gallery` directive: every figure of the notebooks, with a link to where it is made."""

from collections.abc import Iterator

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util.docutils import SphinxDirective
from sphinx.util.nodes import make_refnode


class _Placeholder(nodes.General, nodes.Element):
    """It waits until the notebooks have been read."""


class _Gallery(SphinxDirective):
    def run(self) -> list[nodes.Node]:
        self.env.note_reread()  # any notebook may have changed
        return [_Placeholder()]


def _figures(env: BuildEnvironment) -> Iterator[tuple[str, str, nodes.image]]:
    """Yield each figure's notebook, its section and itself."""
    for notebook in sorted(name for name in env.found_docs if name.startswith("generated/notebooks/")):
        for image in env.get_doctree(notebook).findall(nodes.image):
            section = image.parent
            while not isinstance(section, nodes.section):
                section = section.parent
            yield notebook, section["ids"][0], image.deepcopy()


def _fill(app: Sphinx, doctree: nodes.document, docname: str) -> None:
    for placeholder in list(doctree.findall(_Placeholder)):
        cards = []
        for notebook, section, image in _figures(app.env):
            caption = nodes.inline(text=image["alt"])
            cards.append(
                nodes.paragraph(
                    "", "", make_refnode(app.builder, docname, notebook, section, [image, caption])
                )
            )
        placeholder.replace_self(nodes.container("", *cards, classes=["gallery"]))


def setup(app: Sphinx) -> dict[str, bool]:
    """Register with Sphinx."""
    app.add_directive("gallery", _Gallery)
    app.connect("doctree-resolved", _fill)
    return {"parallel_read_safe": True}
