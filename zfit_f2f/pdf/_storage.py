"""Our PDFs in zfit's serialisation. Each is stored as its constructor's arguments, with a format version."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import zfit
from pydantic import v1 as pydantic
from zfit.interface import ZfitParameter, ZfitPDF

from .._input.arguments import is_number, is_unnamed, present_value, reserve_name, window_of
from .._input.resolution import RelativeResolution
from .._private_names import PlainRepr, from_stored_form, is_sum_of_yields, register_repr, stored_form
from ._derived import Derived, Formula
from ._smoothing import Smoothing

MODEL_FORMAT_VERSION = 1
# HS3 swaps any text that equals a parameter's name for that parameter, unless it is marked.
_TEXT = "text:"
_CLASSES: dict[str, type] = {}


class _StoredPDF(PlainRepr):
    hs3_type: Literal["F2F"] = pydantic.Field("F2F", alias="type")
    format_version: int
    arguments: dict

    @classmethod
    def from_orm(cls, pdf: Any) -> _StoredPDF:
        """Return the stored form of a PDF."""
        arguments = {
            key: _encode(value, key) for key, value in pdf._stored_arguments().items() if value is not None
        }
        return cls(format_version=MODEL_FORMAT_VERSION, arguments=arguments)

    def build(self) -> ZfitPDF:
        """Return the PDF."""
        if self.format_version != MODEL_FORMAT_VERSION:
            raise ValueError(
                f"This {self.hs3_type} has format version {self.format_version}; it needs a newer zfit-f2f."
            )
        pdf = _CLASSES[self.hs3_type](**{key: _decode(value) for key, value in self.arguments.items()})
        for parameter in pdf.get_params(floating=None, is_yield=None):
            reserve_name(parameter.name)
        return pdf


def make_storable(*classes: type) -> None:
    """Register PDFs with zfit under their own names."""
    for cls in classes:
        name = cls.__name__
        _CLASSES[name] = cls
        register_repr(
            cls, _StoredPDF, {"hs3_type": pydantic.Field(name, alias="type")}, {"hs3_type": Literal[name]}
        )


def _encode(value: Any, name: str) -> Any:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str):
        return _TEXT + value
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
        return {"smoothing": {key: np.asarray(field).tolist() for key, field in value._asdict().items()}}
    if isinstance(value, Formula):
        return {"formula": value.key, "inputs": _encode(value.inputs, name)}
    if is_sum_of_yields(value):  # zfit would pickle its fractions, and forget that it is extended
        return {
            "sum": _encode(value.pdfs, name),
            "obs": _encode(value.space, name),
            "title": _encode(value.name, name),
        }
    if isinstance(value, zfit.param.ConstantParameter):
        return present_value(value)
    form = (
        stored_form(value)
        if isinstance(value, ZfitPDF | ZfitParameter) and not isinstance(value, Derived)
        else None
    )
    if form is None:
        what = getattr(value, "__qualname__", type(value).__name__)
        raise TypeError(
            f"{name} cannot be saved: zfit has no stored form for {what}. Use numbers, zfit parameters, "
            "RelativeResolution or zfit's own PDFs, or save with zfit.dill."
        )
    return form


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(each) for each in value]
    if not isinstance(value, dict):
        return value.removeprefix(_TEXT) if isinstance(value, str) else value
    if "observable" in value:
        return zfit.Space(_decode(value["observable"]), *value["limits"], label=_decode(value["label"]))
    if "fraction" in value:
        return RelativeResolution(_decode(value["fraction"]))
    if "smoothing" in value:
        fields = value["smoothing"]
        arrays = {key: np.array(fields[key], float) for key in ("knots", "coefficients", "covariance")}
        return Smoothing(**arrays, log=fields["log"], events=fields["events"], doubts=tuple(fields["doubts"]))
    if "formula" in value:
        return Formula(
            value["formula"], [zfit.convert_to_parameter(each) for each in _decode(value["inputs"])]
        )
    if "sum" in value:
        return zfit.pdf.SumPDF(_decode(value["sum"]), obs=_decode(value["obs"]), name=_decode(value["title"]))
    return from_stored_form(value)
