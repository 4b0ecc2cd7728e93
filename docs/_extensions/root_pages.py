"""Pages that lie outside `docs/`: the README and its like, and the notebooks.

Their links are written for a git host, and are turned here into links of the site. MyST's own include would
leave them broken, and Sphinx reads no notebook from outside its folder.
"""

import re
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.config import Config

_INCLUDE = re.compile(r"```\{include\} \.\./(\w+\.md)\n```")
_LOCAL_TARGET = re.compile(r'(?<=\]\()(?!http|#)[^)]+|(?<=src=")[^"]+')
_NOTEBOOKS = "generated/notebooks/"


def _from_docs(link: re.Match[str]) -> str:
    path, mark, anchor = link[0].partition("#")
    if path.startswith("docs/"):
        return link[0].removeprefix("docs/")
    page = "index.md" if path == "README.md" else path.lower() if path.endswith(".md") else f"../{path}"
    return page + mark + anchor


def _paste(app: Sphinx, docname: str, source: list[str]) -> None:
    def text_of(include: re.Match[str]) -> str:
        app.env.note_dependency(path := Path(app.srcdir).parent / include[1])
        return _LOCAL_TARGET.sub(_from_docs, path.read_text(encoding="utf-8"))

    source[0] = _INCLUDE.sub(text_of, source[0]).replace("](../notebooks/", f"]({_NOTEBOOKS}")


def _copy_notebooks(app: Sphinx, config: Config) -> None:
    (folder := Path(app.srcdir, _NOTEBOOKS)).mkdir(parents=True, exist_ok=True)
    originals = {each.name: each for each in Path(app.srcdir).parent.glob("notebooks/*.ipynb")}
    for copy in folder.glob("*.ipynb"):
        if copy.name not in originals:
            copy.unlink()
    for name, original in originals.items():
        text = original.read_text(encoding="utf-8").replace("](../docs/", "](../../")
        (folder / name).write_text(text, encoding="utf-8")


def setup(app: Sphinx) -> dict[str, bool]:
    """Register with Sphinx."""
    app.connect("config-inited", _copy_notebooks)
    app.connect("source-read", _paste)
    return {"parallel_read_safe": True}
