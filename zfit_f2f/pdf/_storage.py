"""Our PDFs in zfit's serialisation. Each is stored as its constructor's arguments, with a format version."""

from __future__ import annotations

import base64
import copyreg
import json
import math
import sys
import zlib
from typing import Any, Literal

import numpy as np
import tensorflow as tf
import zfit
from pydantic import v1 as pydantic
from zfit.binned import Binnings
from zfit.interface import ZfitParameter, ZfitPDF

from .._data.arguments import Fixed, is_number, is_unnamed
from .._model.factor import PhaseSpace, Polyline
from .._model.fitted_resolution import Tailed
from .._model.parameters import settable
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
from ._template import TemplateVariation

MODEL_FORMAT_VERSION = 3  # each only adds to those before it, which therefore load as they are
DERIVED_FORMAT_VERSION = 1
# HS3 swaps any text that equals a parameter's name for that parameter, unless it is marked.
_TEXT = "text:"
_SMOOTHING_KEYS = "knots", "coefficients", "covariance", "log", "events", "doubts"
# Plain values, by the key that they are stored under and the names of their arguments.
_VALUES: dict[str, tuple[type, tuple[str, ...]]] = {
    "final state radiation": (FinalStateRadiation, ("lepton", "unit")),
    "initial state radiation": (InitialStateRadiation, ("unit",)),
    "phase space": (PhaseSpace, ("m1", "m2", "l")),
    "polyline": (Polyline, ("x", "values")),
    "response": (Response, ("matrix", "true_edges", "edges")),
    "variation": (TemplateVariation, ("name", "down", "up")),
    "tailed": (Tailed, ("sigma", "tails")),
}
_CLASSES: dict[str, type] = {}


class _StoredPDF(PlainRepr):
    hs3_type: Literal["F2F"] = pydantic.Field("F2F", alias="type")
    format_version: int
    arguments: dict[str, Any]

    @classmethod
    def from_orm(cls, pdf: Any) -> _StoredPDF:
        """Return the stored form of a PDF."""

        def encoded() -> dict[str, Any]:
            given = pdf._stored_arguments().items()
            return {key: _encode(value, key) for key, value in given if value is not None}

        # A sum asks again for each fraction that holds the PDF's yield.
        arguments = once_per_call(f"arguments of {id(pdf)}", encoded)
        return cls(format_version=MODEL_FORMAT_VERSION, arguments=arguments)

    def build(self) -> ZfitPDF:
        """Return the PDF."""
        _require_readable(self.hs3_type, self.format_version, MODEL_FORMAT_VERSION)
        # A PDF may be stored twice, as within a product and as the owner of that product's yield.
        key = json.dumps(self.dict(), sort_keys=True, default=lambda array: np.asarray(array).tolist())
        return once_per_call(key, self._new_pdf)

    def _new_pdf(self) -> ZfitPDF:
        pdf = _CLASSES[self.hs3_type](**{key: _decode(value) for key, value in self.arguments.items()})
        for parameter in pdf.get_params(floating=None, is_yield=None):
            reserve_name(parameter.name)
        return pdf


class _StoredDerived(PlainRepr):
    """One of our composed parameters within one of zfit's objects, which would pickle its function."""

    hs3_type: Literal["F2F"] = pydantic.Field("F2F", alias="type")
    format_version: int
    origin: dict[str, Any]

    @classmethod
    def from_orm(cls, parameter: Derived) -> _StoredDerived:
        """Return the stored form: the PDF whose yield it is, or its formula."""
        if isinstance(parameter, Formula):
            origin = _encode(parameter, parameter.name)
        elif parameter.owner is not None:
            origin = {"yield_of": _encode(parameter.owner, parameter.name)}
        else:
            raise TypeError(f"{parameter.name} is the yield of a binned PDF. Save that with zfit.dill.")
        return cls(format_version=DERIVED_FORMAT_VERSION, origin=origin)

    def build(self) -> ZfitParameter:
        """Return the parameter."""
        _require_readable(self.hs3_type, self.format_version, DERIVED_FORMAT_VERSION)
        return _decode(self.origin)


def _require_readable(kind: str, version: int, newest: int) -> None:
    if not 1 <= version <= newest:
        raise ValueError(f"This {kind} has format version {version}; it needs a newer zfit-f2f.")


if sys.version_info < (3, 11):
    # There `object` has no `__getstate__`, and a binning answers for that name with a tuple. A model that was
    # once binned points to its binning, so `zfit.dill` needs this too.
    copyreg.pickle(Binnings, lambda axes: (Binnings, (tuple(axes),)))


def make_storable(*classes: type) -> None:
    """Register PDFs with zfit under their own names, and the parameters that they compose."""
    for cls in classes:
        _CLASSES[cls.__name__] = cls
        register_repr(cls, _StoredPDF, cls.__name__)
    register_repr(Derived, _StoredDerived, "F2FDerived")


def _encode(value: Any, name: str) -> Any:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str):
        return _TEXT + value
    if isinstance(value, Fixed):
        return value.value
    for key, (kind, fields) in _VALUES.items():
        if isinstance(value, kind):
            return {"kind": _TEXT + key, "fields": [_encode(getattr(value, each), name) for each in fields]}
    if isinstance(value, np.ndarray) and value.ndim:
        # As text, since HS3 would walk through a list number by number.
        packed = base64.b64encode(zlib.compress(np.ascontiguousarray(value, "<f8").tobytes()))
        return {"array": _TEXT + packed.decode(), "shape": list(value.shape)}
    if is_number(value):
        return int(value) if isinstance(value, int | np.integer) else float(value)
    if isinstance(value, tuple | list) and not isinstance(value, Smoothing):
        return [_encode(each, name) for each in value]
    if isinstance(value, zfit.Space) and is_unnamed(value.obs[0]):
        return list(window_of(value, name))
    if isinstance(value, zfit.Space):
        return {
            "observable": _encode(value.obs[0], name),
            "label": _encode(value.labels[0], name),
            "limits": list(window_of(value, name)),
        }
    if isinstance(value, RelativeResolution):
        return {"fraction": _encode(value.fraction, name)}
    if isinstance(value, Smoothing):
        return {
            "smoothing": dict(
                zip(_SMOOTHING_KEYS, (np.asarray(each).tolist() for each in value), strict=True)
            )
        }
    if isinstance(value, Formula):
        return {"formula": _encode(value.key, name), "inputs": _encode(value.inputs, name)}
    if type(value) is zfit.pdf.SumPDF and value.norm == value.space:
        return _encode_sum(value, name)
    if isinstance(value, zfit.param.ConstantParameter):
        return present_value(value)
    form = stored_form(value) if isinstance(value, ZfitPDF | ZfitParameter) else None
    if form is None:
        what = getattr(value, "__qualname__", type(value).__name__)
        raise TypeError(
            f"{name} cannot be saved: zfit has no stored form for {what}. Use numbers, zfit parameters, "
            "RelativeResolution or zfit's own PDFs, or save with zfit.dill."
        )
    form = _marked(form, is_yield=name == "extended")
    if isinstance(value, ZfitPDF):
        _require_faithful(form, value, name)
    return form


def _encode_sum(pdf: zfit.pdf.SumPDF, name: str) -> dict[str, Any]:
    """Return a sum in a form of our own. zfit would pickle its fractions, and forget that it is extended."""
    given = given_arguments(pdf)
    form = {"sum": pdf.pdfs, "obs": pdf.space, "title": pdf.name}
    if given["fracs"] is not None:
        form["fracs"] = list(pdf.params.values())[: len(tf.nest.flatten(given["fracs"]))]
    takes_yield_of_parts = given["fracs"] is None and (given["extended"] is None or given["extended"] is True)
    if pdf.is_extended and not takes_yield_of_parts:
        form["extended"] = pdf.get_yield()
    return {key: _encode(each, key if key == "extended" else name) for key, each in form.items()}


def _marked(form: Any, *, is_yield: bool) -> Any:
    """Return one of zfit's stored forms so that it loads again, with its text marked.

    That also hides constants and composed parameters from HS3, which would keep only the names of some.
    """
    if isinstance(form, dict) and form.get("type") == "Parameter":
        # zfit writes a value that is on its limit, but does not read it.
        form = {**form, "value": settable(form["value"], form.get("min", -np.inf), form.get("max", np.inf))}
        if not is_yield:
            return form
        # HS3 lists no yield that a wrapper ignores. It knows a parameter by these keys, which zfit reads too.
        form = {{"min": "lower", "max": "upper"}.get(key, key): each for key, each in form.items()}
    if isinstance(form, dict) and "format_version" not in form:
        return {key: _marked(each, is_yield=is_yield or key == "extended") for key, each in form.items()}
    if isinstance(form, list | tuple):
        return [_marked(each, is_yield=is_yield) for each in form]
    return _TEXT + form if isinstance(form, str) else form


def _unmarked(form: Any) -> Any:
    if isinstance(form, dict) and "format_version" not in form and form.get("type") != "Parameter":
        return {key: _unmarked(each) for key, each in form.items()}
    if isinstance(form, list):
        return [_unmarked(each) for each in form]
    return form.removeprefix(_TEXT) if isinstance(form, str) else form


def _require_faithful(form: dict[str, Any], pdf: ZfitPDF, name: str) -> None:
    """Refuse one of zfit's PDFs whose stored form does not load, or loads as something else."""

    def described(each: ZfitPDF) -> list[float]:
        parameters = each.get_params(floating=True, is_yield=None)
        x = np.linspace(*window_of(pdf.space, name), 33)[1:-1]
        return [len(parameters), *np.ravel(each.ext_pdf(x) if pdf.is_extended else each.pdf(x))]

    refusal = f"{name} cannot be saved: zfit's stored form of its {type(pdf).__name__}"
    try:
        with loading_apart():
            again = described(from_stored_form(_unmarked(form)))
    except Exception as error:
        raise TypeError(f"{refusal} does not load again ({error}). Save with zfit.dill.") from error
    if not np.allclose(again, described(pdf), rtol=1e-6, atol=0, equal_nan=True):
        raise TypeError(f"{refusal} loads as another model. Save with zfit.dill.")


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(each) for each in value]
    if not isinstance(value, dict):
        return value.removeprefix(_TEXT) if isinstance(value, str) else value
    if "observable" in value:
        return zfit.Space(_decode(value["observable"]), *value["limits"], label=_decode(value["label"]))
    if "kind" in value:
        return _VALUES[_decode(value["kind"])][0](*_decode(value["fields"]))
    if "array" in value:
        size = 8 * min(math.prod(value["shape"]), MAX_RESPONSE)
        content = zlib.decompressobj().decompress(base64.b64decode(_decode(value["array"])), max(size, 1))
        return np.frombuffer(content, "<f8").reshape(value["shape"])
    if "fraction" in value:
        return RelativeResolution(_decode(value["fraction"]))
    if "smoothing" in value:
        fields = value["smoothing"]
        arrays = {key: np.array(fields[key], float) for key in ("knots", "coefficients", "covariance")}
        return Smoothing(
            **arrays, log=fields["log"], events=fields["events"], warnings=tuple(fields["doubts"])
        )
    if "formula" in value:
        return Formula(
            _decode(value["formula"]), [zfit.convert_to_parameter(each) for each in _decode(value["inputs"])]
        )
    if "yield_of" in value:
        return _decode(value["yield_of"]).get_yield()
    if "sum" in value:
        pdfs, fracs, obs, extended, title = (
            _decode(value.get(key)) for key in ("sum", "fracs", "obs", "extended", "title")
        )
        return zfit.pdf.SumPDF(pdfs, fracs, obs=obs, extended=extended, name=title)
    return from_stored_form(_unmarked(value))
