"""Pages that are a file at the repository's root, such as the README, with its links as seen from `docs/`.

MyST's own include would leave the links between such files broken.
"""

import re
from pathlib import Path

from sphinx.application import Sphinx

_INCLUDE = re.compile(r"```\{include\} \.\./(\w+\.md)\n```")
_LOCAL_TARGET = re.compile(r'(?<=\]\()(?!http|#)[^)]+|(?<=src=")[^"]+')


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

    source[0] = _INCLUDE.sub(text_of, source[0])


def setup(app: Sphinx) -> dict[str, bool]:
    """Register with Sphinx."""
    app.connect("source-read", _paste)
    return {"parallel_read_safe": True}
