"""Every use of a name that zfit or TensorFlow does not document. A new release needs checking only here."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, ForwardRef, Literal

import iminuit
import numpy as np
import tensorflow as tf
import zfit
from pydantic import v1 as pydantic
from tensorflow.core.protobuf import config_pb2
from tensorflow.python.ops import gradients_util
from zfit.core.constraint import BaseConstraint
from zfit.core.serialmixin import SerializableMixin
from zfit.serialization import Serializer
from zfit.serialization.serializer import BaseRepr
from zfit.util.cache import GraphCachable
from zfit.util.plotter import PDFPlotter, ZfitPDFPlotter

MANY_TAPES = gradients_util.POSSIBLE_GRADIENT_TYPES_HIGHER_ORDER


class HookedPDF(zfit.pdf.BasePDF, SerializableMixin):
    """A serialisable PDF with two more hooks than zfit offers: sample size and further parameters."""

    def _sample_size(self, limits: zfit.Space) -> tf.Tensor:
        raise NotImplementedError

    def _further_params(self, is_yield: bool | None, **options: Any) -> list[Any]:
        raise NotImplementedError

    def _depend_on(self, parts: Iterable[Any]) -> None:
        self.add_cache_deps(list(parts))

    def _plot_with(self, components: Callable[[], Iterable[Any]]) -> None:
        """Give it the ``plot.comp`` of a ``SumPDF``, for extended PDFs that add up to it."""
        self._plot = PDFPlotter(self, componentplotter=_ComponentPlotter(self, components))

    def _checked_spaces(self, limits: Any, norm: Any) -> tuple[zfit.Space, Any]:
        return self._check_input_limits(limits=limits), self._check_input_norm(norm)

    def _hook_sample(self, limits: zfit.Space, n: Any) -> tf.Tensor:
        return super()._hook_sample(
            limits=limits, n=self._sample_size(limits) if n is None or isinstance(n, str) else n
        )

    def _get_params(
        self,
        floating: bool | None,
        is_yield: bool | None,
        extract_independent: bool | None,
        *,
        autograd: bool | None = None,
    ) -> Any:
        params = super()._get_params(floating, is_yield, extract_independent, autograd=autograd)
        options = {"floating": floating, "extract_independent": extract_independent, "autograd": autograd}
        return params.union(*self._further_params(is_yield, **options))


class _ComponentPlotter(ZfitPDFPlotter):
    """zfit's own takes only a ``SumPDF``, and divides by each component's yield, which may be zero here."""

    def __init__(self, pdf: Any, components: Callable[[], Iterable[Any]]) -> None:
        self.pdf, self._components = pdf, components

    def _plotpdf(self, *, depth: int, extended: bool, scale: Any, ax: Any, **options: Any) -> Any:
        if not extended:
            scale = scale / self.pdf.get_yield().value()
        for component in self._components():
            ax = component.plot.plotpdf(depth=max(depth - 1, 0), extended=True, scale=scale, ax=ax, **options)
        return ax


class GraphCache(GraphCachable):
    """Something that ``zfit.run.clear_graph_cache()`` empties."""

    def clear(self) -> None:
        """Forget all that was kept."""
        raise NotImplementedError

    def reset_cache_self(self) -> None:
        """Answer zfit's call."""
        self.clear()


class HookedLoss(zfit.loss.BaseLoss):
    """A loss that needs only its value, and leaves zfit's offset to this class."""

    def _without_offset(self) -> tf.Tensor:
        raise NotImplementedError

    def _loss_func(
        self, model: Any, data: Any, fit_range: Any, constraints: Any, log_offset: Any
    ) -> tf.Tensor:
        entries = sum(tf.cast(each.num_entries, tf.float64) for each in data)
        return self._without_offset() + (0 if log_offset is False else entries * log_offset)


class HookedUnbinnedNLL(zfit.loss.ExtendedUnbinnedNLL):
    """zfit's loss, stored as that, which tells a subclass when its graphs are out of date."""

    def _forget_graphs(self) -> None:
        raise NotImplementedError

    @classmethod
    def get_repr(cls) -> Any:
        """Return the stored form, which is that of the stock loss."""
        return zfit.loss.ExtendedUnbinnedNLL.get_repr()

    def reset_cache_self(self) -> None:
        """Forget the traced graphs. ``zfit.run.clear_graph_cache()`` calls this."""
        self._forget_graphs()
        super().reset_cache_self()


class StoredByName(zfit.ComposedParameter):
    """A composed parameter that HS3's list of variables holds by its name alone, and not as pickled code."""

    @classmethod
    def get_repr(cls) -> Any:
        """Return that form."""

        def from_orm(parameter: StoredByName) -> Any:
            return SimpleNamespace(dict=lambda **_: {"type": "Derived", "name": parameter.name})

        return SimpleNamespace(from_orm=from_orm)


def loss_option(loss: Any, name: str) -> Any:
    """Return one of the `options` that a loss was given, or zfit's default for it."""
    return getattr(loss, "_options", {}).get(name)


def given_arguments(thing: Any) -> dict[str, Any]:
    """Return what one of zfit's constraints or PDFs was created with."""
    return thing.hs3.original_init


def tensors_in(data: zfit.Data) -> list[Any]:
    """Return the tensors or variables that hold events and their weights, without copying any."""
    held = data.dataset._tensormap.values() if data.dataset._tensor is None else [data.dataset._tensor]
    return [*held, *([] if data.weights is None else [data.weights])]


def raw_limits(space: zfit.Space) -> Any:
    """Return the limits of one range as they are held. The documented ones are tensors within a graph."""
    return space.v0.limits


def parameter_named(name: str, value: float, **options: Any) -> zfit.Parameter:
    """Return a new parameter. TensorFlow keeps 36 kB for good for each variable name that it has seen."""
    parameter = zfit.Parameter("f2f", value, **options)
    parameter._name = name
    return parameter


def with_values(parametrised: Any, params: Any) -> Any:
    """Return a context in which a PDF's or a loss's parameters have the values of a ``params=`` argument."""
    return parametrised._check_set_input_params(params=params)


def minimizer_holding(minuit: iminuit.Minuit) -> zfit.minimize.Minuit:
    """Return zfit's minimiser as if it had run `minuit`, which its error methods expect to find."""
    minimizer = zfit.minimize.Minuit()
    minimizer._minuit_minimizer = minuit
    return minimizer


class PlainRepr(BaseRepr):
    """A stored form whose fields are plain data, so that it does not depend on zfit's own type unions."""

    _implementation = None

    def build(self) -> Any:
        """Return the object that the fields describe."""
        raise NotImplementedError

    def _to_orm(self, init: Any) -> Any:
        return self.build()


def register_repr(cls: type, base: type[PlainRepr], name: str) -> None:
    """Make a subclass of `base` the stored form of `cls`, under a type's `name`.

    It replaces one of that name, which is left from an earlier import of this package.
    """
    if (earlier := Serializer.type_repr.pop(name, None)) is not None:
        del Serializer.constructor_repr[earlier._implementation]
        for forms in Serializer.types._pdf_repr, Serializer.types._param_repr:
            forms[:] = [form for form in forms if form is not earlier]
    namespace = {
        "_implementation": cls,
        "__annotations__": {"hs3_type": Literal[name]},
        "hs3_type": pydantic.Field(name, alias="type"),
    }
    type(f"{name}Repr", (base,), namespace)
    if Serializer.is_initialized:
        _reopen_forms()


def _reopen_forms() -> None:
    """Let zfit's wrappers hold the types that are known now. zfit fixes them when it first saves or loads."""
    for form in Serializer.type_repr.values():
        for name, field in form.__fields__.items():
            if isinstance(field.annotation, ForwardRef):
                form.__fields__[name] = pydantic.fields.ModelField(
                    name=name,
                    type_=ForwardRef(field.annotation.__forward_arg__),  # type: ignore[arg-type]
                    class_validators=field.class_validators,
                    model_config=field.model_config,
                    default=field.default,
                    alias=field.alias,
                    field_info=field.field_info,
                    required=field.required,
                )
    Serializer.is_initialized = False


def once_per_call(key: str, build: Callable[[], Any]) -> Any:
    """Return what this call of zfit's saver or loader has built for a key, as it does for parameters."""
    built = {} if Serializer._existing_params is None else Serializer._existing_params
    if key not in built:
        built[key] = build()
    return built[key]


def stored_form(thing: Any) -> dict[str, Any] | None:
    """Return a zfit object as plain data, or None if zfit cannot store it."""
    form = Serializer.constructor_repr.get(type(thing))
    return None if form is None else form.from_orm(thing).dict(exclude_none=True, by_alias=True)


def from_stored_form(form: dict[str, Any]) -> Any:
    """Return the zfit object. Within one call of zfit's loader, parameters of one name are one parameter."""
    return Serializer.type_repr[form["type"]].parse_obj(form).to_orm()


@contextmanager
def loading_apart() -> Iterator[None]:
    """Load parameters anew, whatever zfit's serialiser is in the middle of."""
    known, Serializer._existing_params = Serializer._existing_params, None
    try:
        with Serializer.initialize():
            yield
    finally:
        Serializer._existing_params = known


def unchecked_call(traced: Any) -> Callable[[np.ndarray], list[np.ndarray]]:
    """Return a concrete function of one array, without the check of its signature at each call."""
    call_flat = traced.inference_fn.call_flat

    def call(argument: np.ndarray) -> list[np.ndarray]:
        return [output.numpy() for output in call_flat(tf.constant(argument), *traced.captured_inputs)]

    return call


def call_in_this_thread(traced: Any) -> Callable[[np.ndarray], list[np.ndarray]]:
    """Return a concrete function of one array that has no state and no control flow, run by its caller."""
    config = tf.compat.v1.ConfigProto(inter_op_parallelism_threads=-1, device_count={"GPU": 0})
    config.experimental.executor_type = "SINGLE_THREADED_EXECUTOR"
    feed, fetch = ([tensor.name for tensor in tensors] for tensors in (traced.inputs, traced.outputs))
    session = tf.compat.v1.Session(graph=traced.graph, config=config)
    return session._make_callable_from_options(config_pb2.CallableOptions(feed=feed, fetch=fetch))


def tapes_watching(tensors: Iterable[tf.Tensor]) -> list[int]:
    """Return for each tensor whether no gradient tape records it (0), one does (1), or `MANY_TAPES` may."""
    return [gradients_util.PossibleTapeGradientTypes([tensor]) for tensor in tensors]


def is_constraint(thing: Any) -> bool:
    """Tell whether something is one of zfit's constraints, whose base class it does not export."""
    return isinstance(thing, BaseConstraint)
