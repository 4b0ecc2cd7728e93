"""Write the API reference from the docstrings: ``python docs/build_api.py``."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Iterator
from pathlib import Path

import zfit_f2f as f2f

MODULES = [f2f, f2f.loss, f2f.plot, f2f.datasets]


def signature(thing: object) -> str:
    """Return the parameters without their annotations, which the docstring puts in words."""
    parameters = [
        each.replace(annotation=each.empty) for each in inspect.signature(thing).parameters.values()
    ]
    shown = [
        each for each in parameters if each.name not in ("self", "cls") and not each.name.startswith("_")
    ]
    return str(inspect.Signature(shown))


def markdown(docstring: str) -> str:
    """Turn NumPy's sections into lists."""
    summary, *parts = re.split(r"\n\n(\w+)\n-{4,}\n", docstring.replace("``", "`"))
    text = [summary]
    for title, body in zip(parts[::2], parts[1::2], strict=True):
        if title == "Notes":
            text.append(body)
        elif title != "Examples":
            entries = []
            for head, *description in (entry.split("\n") for entry in re.split(r"\n(?=\S)", body)):
                name, _, kind = head.partition(" : ")
                entries.append(
                    f"- `{name}`"
                    + f" ({kind})" * bool(kind)
                    + "".join(f"{':' * (not i)}\n  {line.strip()}" for i, line in enumerate(description))
                )
            text.append(f"**{title}**\n\n" + "\n".join(entries))
    return "\n\n".join(text)


def members(cls: type) -> Iterator[tuple[str, object]]:
    """Yield the public methods and properties that this package adds to zfit's."""
    for name in sorted(dir(cls)):
        owner = next(base for base in cls.__mro__ if name in vars(base))
        member = inspect.getattr_static(cls, name)
        is_documented = isinstance(
            member, property | functools.cached_property | classmethod
        ) or inspect.isfunction(member)
        is_inherited = any(
            name in vars(base) for base in cls.__mro__ if not base.__module__.startswith("zfit_f2f")
        )
        if (
            is_documented
            and owner.__module__.startswith("zfit_f2f")
            and not (name.startswith("_") or is_inherited)
        ):
            yield name, getattr(cls, name)


def reference() -> str:
    """Return the page."""
    text = [
        "# API reference",
        "`python docs/build_api.py` writes this page from the docstrings. The PDFs are in "
        "`zfit_f2f.pdf` too,\nand have all of zfit's methods.",
    ]
    for module in MODULES:
        text += [f"## `{module.__name__}`", markdown(inspect.getdoc(module))]
        things = {
            name: getattr(module, name)
            for name in module.__all__
            if not inspect.ismodule(getattr(module, name))
        }
        for name, thing in sorted(things.items(), key=lambda item: (inspect.isclass(item[1]), item[0])):
            is_result = inspect.isclass(thing) and (
                issubclass(thing, tuple | Warning) or dataclasses.is_dataclass(thing)
            )
            call = (
                ""
                if is_result and thing not in (f2f.RelativeResolution, f2f.Channel)
                else f"`{name}{signature(thing)}`\n\n"
            )
            text += [f"### {name}", call + markdown(inspect.getdoc(thing))]
            for key, member in members(thing) if inspect.isclass(thing) else ():
                text += [
                    f"#### `{name}.{key}{signature(member) if callable(member) else ''}`",
                    markdown(inspect.getdoc(member)),
                ]
    return "\n\n".join(text) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference())
