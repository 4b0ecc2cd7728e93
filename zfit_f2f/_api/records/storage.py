"""Results as dictionaries of plain JSON types, and back.

A class's annotations are its format: each attribute is a key, without its leading underscore, and its type
says how it is written and checked. So a new result only has to inherit from `Stored`.
"""

from __future__ import annotations

import functools
import math
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType, NoneType, UnionType
from typing import (
    Annotated,
    Any,
    ClassVar,
    NoReturn,
    SupportsIndex,
    TypeAlias,
    TypeVar,
    Union,
    cast,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np

from ..._data.arguments import is_integer, is_number
from ..._math.arrays import make_read_only

Class = TypeVar("Class", bound=type)
Method = TypeVar("Method", bound=Callable[..., Any])


@dataclass(frozen=True)
class Shape:
    """Annotates an array, a tuple or a mapping. Within one result, axes of one name have one length."""

    axes: tuple[str | int, ...]
    dtype: type = float


INLINE = "Annotates a record whose keys stand among those of its owner."
Unsaved: TypeAlias = Annotated[Any, "It needs the data, so a dictionary does not hold it."]

_CLASSES: dict[str, Any] = {}
_ITEMS = "items"  # the key for the entries of a result that is itself a tuple
_SCALARS: dict[Any, tuple[str, Callable[[Any], bool]]] = {
    float: ("a number or null", is_number),
    int: ("a whole number", is_integer),
    bool: ("true or false", lambda value: isinstance(value, bool | np.bool_)),
    str: ("text", lambda value: isinstance(value, str)),
}


def readable(cls: Class) -> Class:
    """Let `from_dict` find a class by its name. A named tuple needs this, as it cannot be `Stored`."""
    _CLASSES.setdefault(cls.__name__, cls)
    return cls


class Stored:
    """A result that has a dictionary. Raise `_format_version` when a key is added or changes its meaning.

    `_added_keys` holds, for each version, the keys that it added, each with the entry that stands in for it
    in earlier versions. If a result is a part of another's dictionary, both must rise to the same version.
    """

    _format_version: ClassVar[int] = 1
    _added_keys: ClassVar[Mapping[int, Mapping[str, Any]]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        readable(cls)

    def to_dict(self) -> dict[str, Any]:
        """Return the numbers and warnings as plain JSON types, with None for what is not finite.

        Returns
        -------
        dict
            With a ``"format"`` and its ``"format_version"``. `from_dict` reads it.
        """
        return dictionary_of(self)

    @classmethod
    def _completed(cls, dictionary: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return a dictionary from before 0.3, which names no format, with all keys of version 1."""
        return dictionary

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return (from_dict, (self.to_dict(),)) if _is_restored(self) else super().__reduce_ex__(protocol)


class _NoData:
    """Stands for all that is `Unsaved` in a result that was read from a dictionary."""

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):  # as pickling and inspection ask
            raise AttributeError(name)
        _refuse("Whatever draws or repeats a fit, such as plot.fit, plot.contour and plot.coefficients,")


def _is_restored(result: Any) -> bool:
    return any(isinstance(each, _NoData) for each in vars(result).values())


def _refuse(what: str) -> NoReturn:
    raise ValueError(
        f"{what} needs the data and the model, but this result was read from a dictionary, which holds only "
        "numbers. Run it again, or keep results as pickles."
    )


def needs_data(method: Method) -> Method:
    """Make a method or a property refuse by its name, on a result that was read from a dictionary."""

    @functools.wraps(method)
    def checked(self: Any, *arguments: Any, **named: Any) -> Any:
        if _is_restored(self):
            _refuse(f"{type(self).__name__}.{method.__name__}")
        return method(self, *arguments, **named)

    return cast("Method", checked)


def dictionary_of(result: Any) -> dict[str, Any]:
    """Return a result's dictionary."""
    cls, infinite = type(result), dict[str, int]()
    content = _written(result, cls, "", infinite)
    header = {"format": cls.__name__, "format_version": getattr(cls, "_format_version", 1)}
    return header | content | ({"infinite": infinite} if infinite else {})


def from_dict(dictionary: Mapping[str, Any]) -> Any:
    """Return the result that a ``to_dict()`` was made from, in this release or an earlier one.

    It prints, exports and pickles as the original does, and scans, limits and toys can be drawn. What needs
    the data, such as ``interval`` or `plot.fit`, raises a ValueError that says so.

    Parameters
    ----------
    dictionary : dict
        Such as ``json.load`` returns. It is only read as numbers and text, so it need not be trusted.

    Returns
    -------
    result
        Of the class that the dictionary's ``"format"`` names.

    Raises
    ------
    ValueError
        If the dictionary is damaged, with the key at fault, or if it is from a newer release.
    """
    cls = _class_of(dictionary)
    try:
        complete = dictionary if "format" in dictionary else cls._completed(dictionary)
        reader = _Reader(dictionary.get("infinite", {}), dictionary["format_version"])
        result = reader.read(complete, cls, "", {})
        repr(result)
    except _Damage as error:
        raise ValueError(f"The dictionary of this {cls.__name__} is damaged: {error}.") from None
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise ValueError(
            f"The dictionary of this {cls.__name__} is damaged: its entries do not go together ({error!r})."
        ) from error
    return result


def _class_of(dictionary: Any) -> Any:
    if not isinstance(dictionary, Mapping):
        raise TypeError(
            f"dictionary must be a dict, not {type(dictionary).__name__}. Read a file with json.load first."
        )
    if "format_version" not in dictionary or not dictionary.keys() & {"format", "method"}:
        raise ValueError(
            'This is not the dictionary of a result, which has a "format" and a "format_version". That of a '
            "PDF is read by the from_dict of its class."
        )
    # Before 0.3 only the two kinds of fit had dictionaries, and those did not name their class.
    name = dictionary.get(
        "format", "SpectrumFit" if dictionary.get("method") == "spectrum" else "ResonanceFit"
    )
    if not (isinstance(name, str) and name in _CLASSES):
        raise ValueError(
            f"The dictionary's format is {reprlib.repr(name)}, which is no result of this release. If a "
            "newer one wrote it, upgrade zfit-f2f."
        )
    version, newest = dictionary["format_version"], getattr(_CLASSES[name], "_format_version", 1)
    if not (is_integer(version) and version >= 1):
        raise ValueError(f"format_version must be a whole number from 1 on, not {reprlib.repr(version)}.")
    if version > newest:
        raise ValueError(
            f"This {name} has format version {version}, but this release reads up to {newest}. Upgrade "
            "zfit-f2f."
        )
    return _CLASSES[name]


@functools.cache
def _attributes(cls: type) -> dict[str, Any]:
    """Return the type of each attribute. The entries of a ``tuple[X, ...]`` count as one."""
    hints = get_type_hints(cls, include_extras=True)
    entries = [(_ITEMS, each) for each in getattr(cls, "__orig_bases__", ()) if get_origin(each) is tuple]
    return {name: hint for name, hint in [*entries, *hints.items()] if get_origin(hint) is not ClassVar}


def _parts(hint: Any) -> tuple[Any, tuple[Any, ...], Any]:
    """Return a type's class, its arguments and its annotation."""
    hint, note = get_args(hint)[:2] if get_origin(hint) is Annotated else (hint, None)
    kind = get_origin(hint) or hint
    return UnionType if kind is Union else kind, get_args(hint), note


def _entry_types(arguments: tuple[Any, ...], size: int) -> tuple[Any, ...]:
    return arguments[:1] * size if arguments[-1] is Ellipsis else arguments


def _at(path: str, key: str) -> str:
    return f"{path}.{key}" if path else key


def _written(value: Any, hint: Any, path: str, infinite: dict[str, int]) -> Any:
    """Return a value in JSON's types. Null stands for all that is not finite, so infinities are noted."""
    kind, arguments, note = _parts(hint)
    if kind is UnionType:
        return None if value is None else _written(value, arguments[0], path, infinite)
    if kind is float:
        if math.isinf(value):
            infinite[path] = 1 if value > 0 else -1
        return float(value) if math.isfinite(value) else None
    if kind in _SCALARS:
        return kind(value)
    if kind is np.ndarray:
        for place in np.argwhere(np.isinf(value)):
            _written(value[tuple(place)], float, path + "".join(f"[{at}]" for at in place), infinite)
        return np.where(np.isfinite(value), value.astype(note.dtype), np.array(None)).tolist()
    if kind is tuple:
        pairs = enumerate(zip(value, _entry_types(arguments, len(value)), strict=True))
        return [_written(*pair, f"{path}[{index}]", infinite) for index, pair in pairs]
    if kind is dict:
        return {key: _written(each, arguments[1], _at(path, key), infinite) for key, each in value.items()}
    if kind is Mapping:  # as a list, since JSON's objects have no order
        entries = []
        for index, (name, each) in enumerate(value.items()):
            entry = _written(each, arguments[1], f"{path}[{index}]", infinite)
            entries.append({"name": name} | (entry if isinstance(entry, dict) else {"value": entry}))
        return entries
    content: dict[str, Any] = {}
    for name, own in _attributes(kind).items():
        key = name.lstrip("_")
        if _parts(own)[2] is INLINE:
            content |= _written(getattr(value, name), own, path, infinite)
        elif own != Unsaved:
            each = value if name == _ITEMS else getattr(value, name)
            content[key] = _written(each, own, _at(path, key), infinite)
    return content


class _Damage(Exception):
    """What is wrong with a dictionary, and where."""


def _require(holds: bool, path: str, wanted: str, value: Any) -> None:
    if not holds:
        raise _Damage(f"{path} must be {wanted}, not {reprlib.repr(value)}")


class _Reader:
    """The reverse of `_written`, which checks all that it reads. `sizes` has the lengths of named axes."""

    def __init__(self, infinite: Any, version: int) -> None:
        is_signs = isinstance(infinite, Mapping) and all(each in (1, -1) for each in infinite.values())
        _require(is_signs, "infinite", "a dictionary of signs", infinite)
        self._infinite = infinite
        self._version = version

    def read(self, value: Any, hint: Any, path: str, sizes: dict[str, int]) -> Any:
        kind, arguments, note = _parts(hint)
        shape = note if isinstance(note, Shape) else Shape(())
        if kind is UnionType and arguments[1:] == (NoneType,):
            return None if value is None else self.read(value, arguments[0], path, sizes)
        if kind is float and value is None:
            return self._infinite.get(path, math.nan) * math.inf
        if kind in _SCALARS:
            wanted, accepts = _SCALARS[kind]
            _require(accepts(value), path, wanted, value)
            return kind(value)
        if kind is np.ndarray:
            array: np.ndarray = np.array(
                self._nested(value, shape.axes, shape.dtype, path, sizes), shape.dtype
            )
            array = array.reshape(
                [sizes.get(each, 0) if isinstance(each, str) else each for each in shape.axes]
            )
            make_read_only(array)
            return array
        if kind is tuple:
            axes = shape.axes if arguments[-1] is Ellipsis else (len(arguments),)
            entries = _listed(value, axes, path, sizes)
            pairs = enumerate(zip(entries, _entry_types(arguments, len(entries)), strict=True))
            return tuple(self.read(*pair, f"{path}[{index}]", sizes) for index, pair in pairs)
        if kind is Mapping:
            return self._named(_listed(value, shape.axes, path, sizes), arguments[1], path)
        _require(isinstance(value, Mapping), path, "a dictionary", value)
        if kind is dict:
            return {key: self.read(each, arguments[1], _at(path, key), sizes) for key, each in value.items()}
        return self._record(value, kind, path)

    def _nested(
        self, value: Any, axes: tuple[str | int, ...], dtype: type, path: str, sizes: dict[str, int]
    ) -> Any:
        if not axes:
            # Most entries are right as they are, and a covariance can have millions.
            return value if type(value) is dtype else self.read(value, dtype, path, sizes)
        entries = enumerate(_listed(value, axes, path, sizes))
        return [self._nested(each, axes[1:], dtype, f"{path}[{index}]", sizes) for index, each in entries]

    def _named(self, entries: Any, hint: Any, path: str) -> Mapping[str, Any]:
        named = {}
        for index, entry in enumerate(entries):
            place = f"{path}[{index}]"
            name = self.read(_entry(entry, "name", place), str, f"{place}.name", {})
            _require(name not in named, f"{place}.name", "a name of its own", name)
            named[name] = self.read(
                _entry(entry, "value", place) if hint in _SCALARS else entry, hint, place, {}
            )
        return MappingProxyType(named)

    def _record(self, value: Mapping[str, Any], cls: Any, path: str) -> Any:
        for version, added_keys in getattr(cls, "_added_keys", {}).items():
            if self._version < version:
                value = {**added_keys, **value}
        attributes: dict[str, Any] = {}
        sizes: dict[str, int] = {}
        for name, hint in _attributes(cls).items():
            key = name.lstrip("_")
            if hint == Unsaved:
                attributes[name] = _NoData()
            elif _parts(hint)[2] is INLINE:
                attributes[name] = self.read(value, hint, path, sizes)
            else:
                attributes[name] = self.read(_entry(value, key, path), hint, _at(path, key), sizes)
        # As pickle does: no constructor runs, so its signature is no part of the format.
        if issubclass(cls, tuple):
            own = [attributes.pop(name) for name in getattr(cls, "_fields", ())]
            record = tuple.__new__(cls, attributes.pop(_ITEMS, own))
        else:
            record = object.__new__(cls)
        for name, each in attributes.items():
            object.__setattr__(record, name, each)
        if hasattr(record, "__post_init__"):  # it labels the parts that show as tables
            record.__post_init__()
        return record


def _entry(record: Any, key: str, path: str) -> Any:
    _require(isinstance(record, Mapping), path, "a dictionary", record)
    if key not in record:
        raise _Damage(f"{_at(path, key)} is missing")
    return record[key]


def _listed(value: Any, axes: tuple[str | int, ...], path: str, sizes: dict[str, int]) -> Any:
    """Return a list, whose length is that of the first of some axes."""
    _require(isinstance(value, list | tuple), path, "a list", value)
    for axis in axes[:1]:
        size = sizes.setdefault(axis, len(value)) if isinstance(axis, str) else axis
        if len(value) != size:
            reason = f", as there are {size} {axis}" * isinstance(axis, str)
            raise _Damage(f"{path} must have {size} entries{reason}, but has {len(value)}")
    return value
