"""Saving and loading our PDFs through zfit's serialiser: ``to_json``, ``to_dict``, ``to_asdf`` and HS3.

A PDF is stored as the arguments of its constructor, and is loaded by calling that constructor again::

    {"type": "F2FTotalPDF", "format_version": 4, "arguments": {"signal": [...], "background": {...}}}

`_encode` turns each argument into plain data, and `_decode` turns it back. No code is stored, so a function
is refused. Numbers and booleans stay as they are, and sequences become lists. Most other values become a
dictionary, which `_decode` recognises by its first key:

==============================  ===================================================================
keys                            value
==============================  ===================================================================
``kind``, ``fields``, ..        one of `_RECORDS`, such as a radiation or a response matrix
``array``, ``shape``            a NumPy array, compressed
``observable``, ``limits``, ..  a ``zfit.Space``; one with no name is just ``[low, high]``
``fraction``                    a `RelativeResolution`
``smoothing``                   the spline that a template has fitted to its simulation
``formula``, ``inputs``         a `Formula`: a parameter that we compute from others
``yield_of``                    the yield that one of our PDFs computes from its parameters
``sum``, ``obs``, ..            a ``zfit.pdf.SumPDF``
``type``, ..                    any other PDF or parameter, in the form that zfit's serialiser gives
==============================  ===================================================================

HS3 is the exchange format of ``zfit.hs3``. It moves parameters into one list, and leaves their names in their
places. On loading, it swaps any text that equals a parameter's name for that parameter. So text that must
stay text is *marked* with the prefix `_TEXT`.

The format is released: every key and prefix here must keep its meaning. To store a new kind of value, add it
to `_RECORDS`, or give it a branch in both `_encode` and `_decode_dictionary`. Then raise
`MODEL_FORMAT_VERSION`, and add a file to tests/pdf/samples.
"""

from __future__ import annotations

import base64
import copyreg
import json
import math
import sys
import zlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np
import tensorflow as tf
import zfit
from pydantic import v1 as pydantic
from zfit.binned import Binnings
from zfit.interface import ZfitParameter, ZfitPDF

from .._data.arguments import Fixed, is_number, is_unnamed
from .._model.empirical_resolution import EmpiricalResolution
from .._model.factor import Polyline
from .._model.fitted_resolution import Tailed
from .._model.parameters import settable
from .._model.phase_space import PhaseSpace
from .._model.radiation import FinalStateRadiation, InitialStateRadiation
from .._model.resolution import RelativeResolution
from .._model.response import MAX_RESPONSE, Response
from .._pdf_parts.arguments import present_value, reserve_name, window_of
from .._pdf_parts.private_names import (
    PlainRepr,
    from_stored_form,
    given_arguments,
    loading_apart,
    once_per_call,
    register_repr,
    stored_form,
)
from ._derived import Derived, Formula
from ._smoothing import Smoothing
from ._variations import TemplateVariation

if TYPE_CHECKING:
    from ._base import CurvePDF

Encoded: TypeAlias = "bool | int | float | str | list[Encoded] | dict[str, Encoded] | None"

# Each version only adds to those before it, so older files load as they are.
MODEL_FORMAT_VERSION = 4
DERIVED_FORMAT_VERSION = 1

_TEXT = "text:"
_ARRAY_TYPE = np.dtype("<f8")  # little-endian float64, on any machine
# The stored names of the fields of a `Smoothing`, in their order. "doubts" are its `warnings`.
_SMOOTHING_KEYS = "knots", "coefficients", "covariance", "log", "events", "doubts"

# A zfit PDF is loaded again as a check, and compared with the original within its window.
_CHECK_POINTS = 31
_CHECK_TOLERANCE = 1e-6  # relative


class _Record(NamedTuple):
    """A class whose objects are stored as some attributes, and made again by ``cls(*those attributes)``.

    `keywords` are further attributes, which the class takes by name. They are stored unless they are None.
    A class whose constructor takes something else has a function to `restore` it in its place.
    """

    cls: type
    attributes: tuple[str, ...]
    keywords: tuple[str, ...] = ()
    restore: Callable[..., object] | None = None


# By the name that files hold as their "kind".
_RECORDS = {
    "empirical resolution": _Record(
        EmpiricalResolution,
        ("shares", "shifts", "widths", "warnings"),
        ("n_residuals",),
        EmpiricalResolution._restored,
    ),
    "final state radiation": _Record(FinalStateRadiation, ("lepton", "unit")),
    "initial state radiation": _Record(InitialStateRadiation, ("unit",)),
    "phase space": _Record(PhaseSpace, ("m1", "m2", "l"), ("radius",)),
    "polyline": _Record(Polyline, ("x", "values")),
    "response": _Record(Response, ("matrix", "true_edges", "edges")),
    "variation": _Record(TemplateVariation, ("name", "down", "up")),
    "tailed": _Record(Tailed, ("sigma", "tails")),
}
# Our PDFs, by the name that files hold as their "type". `make_storable` fills it.
_PDF_CLASSES: dict[str, type] = {}

if sys.version_info < (3, 11):
    # Before Python 3.11 `object` has no `__getstate__`, and a zfit binning answers for that name with a
    # tuple, which breaks pickling. A model that was once binned points to its binning, so `zfit.dill` needs
    # this too.
    copyreg.pickle(Binnings, lambda axes: (Binnings, (tuple(axes),)))


# What zfit's serialiser calls
#
# It needs a pydantic model for each class, whose fields are what a file holds. `from_orm` fills the fields
# from an object, and `build` makes the object again. `register_repr` derives a model for each class from the
# two below, with the class's own name in the place of "F2F".


class _StoredPDF(PlainRepr):
    """The stored form of any of our PDFs."""

    hs3_type: Literal["F2F"] = pydantic.Field("F2F", alias="type")
    format_version: int
    arguments: dict[str, Any]

    @classmethod
    def from_orm(cls, pdf: CurvePDF) -> _StoredPDF:
        """Encode the arguments of a PDF's constructor. Those that are None are left out."""

        def encode_arguments() -> dict[str, Encoded]:
            arguments = pdf._stored_arguments()
            return {name: _encode(value, name) for name, value in arguments.items() if value is not None}

        # A ``SumPDF`` asks again for each of its fractions that depends on this PDF's yield.
        encoded = once_per_call(f"arguments of {id(pdf)}", encode_arguments)
        return cls(format_version=MODEL_FORMAT_VERSION, arguments=encoded)

    def build(self) -> ZfitPDF:
        """Make the PDF. Within one file, equal stored forms give one and the same object.

        A PDF may be stored twice, such as within a product and as the owner of that product's yield.
        """
        _require_readable(self.hs3_type, self.format_version, MODEL_FORMAT_VERSION)
        content = json.dumps(self.dict(), sort_keys=True, default=lambda array: np.asarray(array).tolist())
        return once_per_call(content, self._new_pdf)

    def _new_pdf(self) -> ZfitPDF:
        """Call the constructor, and keep parameters that we make later from repeating the loaded names."""
        pdf_class = _PDF_CLASSES[self.hs3_type]
        arguments = {name: _decode(value) for name, value in self.arguments.items()}
        pdf = pdf_class(**arguments)
        for parameter in pdf.get_params(floating=None, is_yield=None):
            reserve_name(parameter.name)
        return pdf


class _StoredDerived(PlainRepr):
    """The stored form of a `Derived`, a parameter that we compute from others, within one of zfit's objects.

    zfit would pickle the parameter's function. This form holds where the parameter comes from instead.
    """

    hs3_type: Literal["F2F"] = pydantic.Field("F2F", alias="type")
    format_version: int
    origin: dict[str, Any]

    @classmethod
    def from_orm(cls, parameter: Derived) -> _StoredDerived:
        """Encode the parameter's formula, or the PDF whose yield it is."""
        if isinstance(parameter, Formula):
            origin = _encode(parameter, parameter.name)
        elif parameter.owner is not None:
            origin = {"yield_of": _encode(parameter.owner, parameter.name)}
        else:
            raise TypeError(f"{parameter.name} is the yield of a binned PDF. Save that with zfit.dill.")
        return cls(format_version=DERIVED_FORMAT_VERSION, origin=origin)

    def build(self) -> ZfitParameter:
        """Make the parameter from its formula, or take it from its PDF."""
        _require_readable(self.hs3_type, self.format_version, DERIVED_FORMAT_VERSION)
        return _decode(self.origin)


def _require_readable(kind: str, version: int, newest: int) -> None:
    """Refuse a format version that this release does not know."""
    if not 1 <= version <= newest:
        raise ValueError(f"This {kind} has format version {version}; it needs a newer zfit-f2f.")


def make_storable(*classes: type) -> None:
    """Register PDF classes with zfit's serialiser under their own names, and our `Derived` parameters."""
    for cls in classes:
        _PDF_CLASSES[cls.__name__] = cls
        register_repr(cls, _StoredPDF, cls.__name__)
    register_repr(Derived, _StoredDerived, "F2FDerived")


# Saving


def _encode(value: Any, name: str) -> Encoded:
    """Return an argument, or a part of one, as plain data.

    `name` is the argument's, for error messages. Under the name "extended", the value is stored as a yield.
    The order of the branches matters: some records and a `Smoothing` are tuples too.
    """
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str):
        return _TEXT + value
    if isinstance(value, Fixed):
        return value.value
    for kind, record in _RECORDS.items():
        if isinstance(value, record.cls):
            return _encode_record(value, kind, name)
    if isinstance(value, np.ndarray) and value.ndim:
        return _encode_array(value)
    if is_number(value):
        return int(value) if isinstance(value, int | np.integer) else float(value)
    if isinstance(value, Smoothing):
        fields = [np.asarray(field).tolist() for field in value]
        return {"smoothing": dict(zip(_SMOOTHING_KEYS, fields, strict=True))}
    if isinstance(value, tuple | list):
        return [_encode(entry, name) for entry in value]
    if isinstance(value, zfit.Space):
        return _encode_space(value, name)
    if isinstance(value, RelativeResolution):
        return {"fraction": _encode(value.fraction, name)}
    if isinstance(value, Formula):
        return {"formula": _encode(value.key, name), "inputs": _encode(value.inputs, name)}
    if type(value) is zfit.pdf.SumPDF and value.norm == value.space:
        return _encode_sum(value, name)
    if isinstance(value, zfit.param.ConstantParameter):
        return present_value(value)
    return _encode_by_zfit(value, name)


def _encode_record(value: object, kind: str, name: str) -> Encoded:
    """Return one of `_RECORDS` as its kind, its attributes in order, and any keywords by their names."""
    record = _RECORDS[kind]
    fields = [_encode(getattr(value, attribute), name) for attribute in record.attributes]
    form: dict[str, Encoded] = {"kind": _TEXT + kind, "fields": fields}
    for keyword in record.keywords:
        if getattr(value, keyword) is not None:
            form[keyword] = _encode(getattr(value, keyword), name)
    return form


def _encode_array(array: np.ndarray) -> Encoded:
    """Return an array as compressed text, since HS3 would walk through a list number by number."""
    content = np.ascontiguousarray(array, _ARRAY_TYPE).tobytes()
    text = base64.b64encode(zlib.compress(content)).decode()
    return {"array": _TEXT + text, "shape": list(array.shape)}


def _encode_space(space: zfit.Space, name: str) -> Encoded:
    """Return a space's observable, label and limits; or the limits alone, if the user gave only those."""
    observable = space.obs[0]
    if is_unnamed(observable):
        return list(window_of(space, name))
    return {
        "observable": _encode(observable, name),
        "label": _encode(space.labels[0], name),
        "limits": list(window_of(space, name)),
    }


def _encode_sum(pdf: zfit.pdf.SumPDF, name: str) -> Encoded:
    """Return a sum in a form of our own. zfit would pickle its fractions, and forget that it is extended."""
    arguments = given_arguments(pdf)
    form = {"sum": _encode(pdf.pdfs, name), "obs": _encode(pdf.space, name), "title": _encode(pdf.name, name)}

    has_fractions = arguments["fracs"] is not None
    if has_fractions:
        # Keep only the fractions that the user gave. zfit may have added a last one, which is 1 minus those.
        n_fractions = len(tf.nest.flatten(arguments["fracs"]))
        form["fracs"] = _encode(list(pdf.params.values())[:n_fractions], name)

    was_given_yield = arguments["extended"] is not None and arguments["extended"] is not True
    # With neither fractions nor a yield, the sum adds up its parts' yields, and does so again when loaded.
    if pdf.is_extended and (has_fractions or was_given_yield):
        form["extended"] = _encode(pdf.get_yield(), "extended")
    return form


def _encode_by_zfit(value: object, name: str) -> Encoded:
    """Return a PDF or a parameter in the form that zfit's serialiser gives, and refuse anything else."""
    zfit_form = stored_form(value) if isinstance(value, ZfitPDF | ZfitParameter) else None
    if zfit_form is None:
        what = getattr(value, "__qualname__", type(value).__name__)
        raise TypeError(
            f"{name} cannot be saved: zfit has no stored form for {what}. Use numbers, zfit parameters, "
            "RelativeResolution or zfit's own PDFs, or save with zfit.dill."
        )
    form = _marked(zfit_form, is_yield=name == "extended")
    if isinstance(value, ZfitPDF):
        _require_faithful(form, value, name)
    return form


def _marked(form: Any, *, is_yield: bool) -> Encoded:
    """Return one of zfit's stored forms, or a part of one, with its text marked.

    Marking its "type" also hides a constant or a composed parameter from HS3, which would keep only the names
    of some. `is_yield` says whether the form lies within a PDF's yield.
    """
    if isinstance(form, str):
        return _TEXT + form
    if isinstance(form, list | tuple):
        return [_marked(entry, is_yield=is_yield) for entry in form]
    if not isinstance(form, dict):
        return form

    if _is_visible_parameter(form):
        # zfit writes a value that is on its limit, but refuses to read it.
        lower = form.get("min", -np.inf)
        upper = form.get("max", np.inf)
        form = {**form, "value": settable(form["value"], lower, upper)}
        if not is_yield:
            return form  # unmarked, for HS3 to move into its list
        # That list lacks a yield that a wrapping PDF ignores, so a yield must stay in its place. HS3 knows a
        # parameter by the keys "min" and "max", and zfit reads "lower" and "upper" just as well.
        synonyms = {"min": "lower", "max": "upper"}
        form = {synonyms.get(key, key): field for key, field in form.items()}
    if _is_ours(form):
        return form
    return {key: _marked(field, is_yield=is_yield or key == "extended") for key, field in form.items()}


def _is_ours(form: dict[str, object]) -> bool:
    """Tell whether a form is a `_StoredPDF` or a `_StoredDerived`, which marks and unmarks its own text."""
    return "format_version" in form


def _is_visible_parameter(form: dict[str, object]) -> bool:
    """Tell whether a form is that of a ``zfit.Parameter``, and unmarked."""
    return form.get("type") == "Parameter"


def _require_faithful(form: Encoded, pdf: ZfitPDF, name: str) -> None:
    """Refuse a PDF whose stored form does not load, or loads as another model.

    The check is made when saving, so that the user learns of a fault while the model still exists.
    """

    def fingerprint(candidate: ZfitPDF) -> list[float]:
        """Return the number of floating parameters, and then the density at some points."""
        parameters = candidate.get_params(floating=True, is_yield=None)
        low, high = window_of(pdf.space, name)
        x = np.linspace(low, high, _CHECK_POINTS + 2)[1:-1]
        density = candidate.ext_pdf(x) if pdf.is_extended else candidate.pdf(x)
        return [len(parameters), *np.ravel(density)]

    refusal = f"{name} cannot be saved: zfit's stored form of its {type(pdf).__name__}"
    try:
        with loading_apart():
            of_loaded = fingerprint(from_stored_form(_unmarked(form)))
    except Exception as error:
        raise TypeError(f"{refusal} does not load again ({error}). Save with zfit.dill.") from error
    if not np.allclose(of_loaded, fingerprint(pdf), rtol=_CHECK_TOLERANCE, atol=0, equal_nan=True):
        raise TypeError(f"{refusal} loads as another model. Save with zfit.dill.")


# Loading. What a file holds is unchecked input.


def _decode(value: object) -> Any:
    """Undo `_encode`. A constant comes back as a number, and a tuple as a list."""
    if isinstance(value, str):
        return value.removeprefix(_TEXT)
    if isinstance(value, list):
        return [_decode(entry) for entry in value]
    if isinstance(value, dict):
        return _decode_dictionary(value)
    return value


def _decode_dictionary(form: dict[str, Any]) -> object:
    """Build the object that a dictionary stands for, by the table in the module's docstring."""
    if "observable" in form:
        return zfit.Space(_decode(form["observable"]), *form["limits"], label=_decode(form["label"]))
    if "kind" in form:
        record = _RECORDS[_decode(form["kind"])]
        keywords = {keyword: _decode(form[keyword]) for keyword in record.keywords if keyword in form}
        return (record.restore or record.cls)(*_decode(form["fields"]), **keywords)
    if "array" in form:
        return _decode_array(_decode(form["array"]), form["shape"])
    if "fraction" in form:
        return RelativeResolution(_decode(form["fraction"]))
    if "smoothing" in form:
        fields = form["smoothing"]
        return Smoothing(
            knots=np.array(fields["knots"], float),
            coefficients=np.array(fields["coefficients"], float),
            covariance=np.array(fields["covariance"], float),
            log=fields["log"],
            events=fields["events"],
            warnings=tuple(fields["doubts"]),
        )
    if "formula" in form:
        inputs = [zfit.convert_to_parameter(value) for value in _decode(form["inputs"])]
        return Formula(_decode(form["formula"]), inputs)
    if "yield_of" in form:
        return _decode(form["yield_of"]).get_yield()
    if "sum" in form:
        return zfit.pdf.SumPDF(
            _decode(form["sum"]),
            _decode(form.get("fracs")),
            obs=_decode(form.get("obs")),
            extended=_decode(form.get("extended")),
            name=_decode(form.get("title")),
        )
    return from_stored_form(_unmarked(form))


def _decode_array(text: str, shape: list[int]) -> np.ndarray:
    """Undo `_encode_array`. A small file cannot make it unpack more than the largest response matrix."""
    n_bytes = _ARRAY_TYPE.itemsize * min(math.prod(shape), MAX_RESPONSE)
    limit = max(n_bytes, 1)  # to zlib, 0 means no limit
    content = zlib.decompressobj().decompress(base64.b64decode(text), limit)
    return np.frombuffer(content, _ARRAY_TYPE).reshape(shape)


def _unmarked(form: object) -> Any:
    """Take the marks of `_marked` off again, so that zfit can read the form."""
    if isinstance(form, str):
        return form.removeprefix(_TEXT)
    if isinstance(form, list):
        return [_unmarked(entry) for entry in form]
    if isinstance(form, dict) and not _is_ours(form) and not _is_visible_parameter(form):
        return {key: _unmarked(field) for key, field in form.items()}
    return form
