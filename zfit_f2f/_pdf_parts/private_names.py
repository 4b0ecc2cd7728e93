"""Every use of a name that zfit or TensorFlow does not document. A new release needs checking only here.

Each class or function wraps such names behind one of ours, and `tests/test_package.py` keeps them out of the
rest of the package. The file has four parts:

1. Base classes that override zfit's private hooks, and call methods of ours in their place.
2. Access to what zfit's objects hold privately.
3. zfit's serialiser, which saves models as JSON, ASDF or HS3.
4. TensorFlow's internals. These only save time, and no result depends on them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ForwardRef, Literal, TypeAlias, TypeVar

import iminuit
import numpy as np
import tensorflow as tf
import zfit
from pydantic import v1 as pydantic
from tensorflow.core.protobuf import config_pb2
from tensorflow.python.ops import gradients_util
from zfit.core.constraint import BaseConstraint
from zfit.core.serialmixin import SerializableMixin
from zfit.interface import ZfitData, ZfitLoss, ZfitParameter, ZfitPDF
from zfit.serialization import Serializer
from zfit.serialization.serializer import BaseRepr
from zfit.util.cache import GraphCachable
from zfit.util.plotter import PDFPlotter, ZfitPDFPlotter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Built = TypeVar("Built")

# zfit does not export the base class of its constraints.
ZfitConstraint: TypeAlias = BaseConstraint


# 1. Base classes


class HookedPDF(zfit.pdf.BasePDF, SerializableMixin):
    """A serialisable PDF with two more hooks than zfit offers: `_sample_size` and `_further_params`."""

    def _sample_size(self, limits: zfit.Space) -> tf.Tensor:
        """Draw the number of events within `limits`, for a call of ``sample`` that gives no number."""
        raise NotImplementedError

    def _further_params(self, is_yield: bool | None, **options: bool | None) -> list[Iterable[ZfitParameter]]:
        """Return sets of parameters that ``get_params`` must add to those that zfit finds by itself."""
        raise NotImplementedError

    def _depend_on(self, parts: Iterable[object]) -> None:
        """Have zfit drop this PDF's cached graphs whenever it drops those of one of the `parts`."""
        self.add_cache_deps(list(parts))

    def _plot_with(self, components: Callable[[], Iterable[ZfitPDF]]) -> None:
        """Give this PDF the ``plot.comp`` of a ``SumPDF``. `components` lists extended PDFs of that sum."""
        self._plot = PDFPlotter(self, componentplotter=_ComponentPlotter(self, components))

    def _checked_spaces(self, limits: Any, norm: Any) -> tuple[zfit.Space, zfit.Space]:
        """Return a user's `limits` and `norm` as zfit's own methods would read them."""
        return self._check_input_limits(limits=limits), self._check_input_norm(norm)

    def _hook_sample(self, limits: zfit.Space, n: int | tf.Tensor | str | None) -> tf.Tensor:
        """Override zfit's hook, so that `_sample_size` decides the size of an extended sample."""
        if n is None or isinstance(n, str):
            n = self._sample_size(limits)
        return super()._hook_sample(limits=limits, n=n)

    def _get_params(
        self,
        floating: bool | None,
        is_yield: bool | None,
        extract_independent: bool | None,
        *,
        autograd: bool | None = None,
    ) -> set[ZfitParameter]:
        """Override zfit's hook behind ``get_params``, to add the `_further_params`."""
        params = super()._get_params(floating, is_yield, extract_independent, autograd=autograd)
        further = self._further_params(
            is_yield, floating=floating, extract_independent=extract_independent, autograd=autograd
        )
        return params.union(*further)


class _ComponentPlotter(ZfitPDFPlotter):
    """What draws ``pdf.plot.comp``.

    zfit's own plotter takes only a ``SumPDF``, and divides by each component's yield, which may be zero here.
    """

    def __init__(self, pdf: ZfitPDF, components: Callable[[], Iterable[ZfitPDF]]) -> None:
        self.pdf = pdf
        self._components = components

    def _plotpdf(self, *, depth: int, extended: bool, scale: float, ax: Axes, **options: object) -> Axes:
        """Draw each component in events or, if not `extended`, as its part of the normalised sum."""
        if not extended:
            scale = scale / self.pdf.get_yield().value()
        inner_depth = max(depth - 1, 0)
        for component in self._components():
            ax = component.plot.plotpdf(depth=inner_depth, extended=True, scale=scale, ax=ax, **options)
        return ax


class GraphCache(GraphCachable):
    """The base of a cache that ``zfit.run.clear_graph_cache()`` empties."""

    def clear(self) -> None:
        """Drop all entries."""
        raise NotImplementedError

    def reset_cache_self(self) -> None:
        """Override the method by which zfit empties each of its caches."""
        self.clear()


class HookedLoss(zfit.loss.BaseLoss):
    """The base of a loss that computes only its value, and leaves zfit's offset to this class.

    The offset is a constant for each entry of the data, by which zfit keeps a loss's value small.
    """

    def _without_offset(self) -> tf.Tensor:
        """Return the value of the loss, with its constraints."""
        raise NotImplementedError

    def _loss_func(
        self,
        model: Sequence[ZfitPDF],
        data: Sequence[ZfitData],
        fit_range: object,
        constraints: Sequence[ZfitConstraint],
        log_offset: tf.Tensor | Literal[False],
    ) -> tf.Tensor:
        """Override zfit's hook for the value. zfit passes False where it wants no offset."""
        n_entries = sum(tf.cast(dataset.num_entries, tf.float64) for dataset in data)
        value = self._without_offset()
        offset = 0 if log_offset is False else n_entries * log_offset
        return value + offset


class HookedUnbinnedNLL(zfit.loss.ExtendedUnbinnedNLL):
    """The base of a loss that stands in for zfit's ``ExtendedUnbinnedNLL``, and has graphs of its own."""

    def _forget_graphs(self) -> None:
        """Drop the subclass's traced graphs, which are out of date."""
        raise NotImplementedError

    @classmethod
    def get_repr(cls) -> type[BaseRepr]:
        """Return the stored form of zfit's loss, so that a subclass is saved as that loss."""
        return zfit.loss.ExtendedUnbinnedNLL.get_repr()

    def reset_cache_self(self) -> None:
        """Drop the subclass's graphs along with zfit's. ``zfit.run.clear_graph_cache()`` calls this."""
        self._forget_graphs()
        super().reset_cache_self()


class StoredByName(zfit.ComposedParameter):
    """A composed parameter that HS3's list of variables holds by its name alone, and not as pickled code."""

    @classmethod
    def get_repr(cls) -> SimpleNamespace:
        """Return a stand-in for a stored form, of which zfit calls only ``from_orm(parameter).dict()``."""

        def from_orm(parameter: StoredByName) -> SimpleNamespace:
            return SimpleNamespace(dict=lambda **_: {"type": "Derived", "name": parameter.name})

        return SimpleNamespace(from_orm=from_orm)


# 2. What zfit's objects hold privately


def loss_option(loss: ZfitLoss, name: str) -> Any:
    """Return one of the `options` that a loss was given, or zfit's default for it."""
    return getattr(loss, "_options", {}).get(name)


def given_arguments(instance: ZfitConstraint | ZfitPDF) -> dict[str, Any]:
    """Return the arguments, by name, with which one of zfit's constraints or PDFs was created."""
    return instance.hs3.original_init


def tensors_in(data: zfit.Data) -> list[tf.Tensor]:
    """Return the tensors or variables that hold events and their weights, without copying any."""
    dataset = data.dataset
    # zfit holds either a tensor for each observable, or one for all.
    tensors = list(dataset._tensormap.values()) if dataset._tensor is None else [dataset._tensor]
    if data.weights is not None:
        tensors.append(data.weights)
    return tensors


def raw_limits(space: zfit.Space) -> Sequence[np.ndarray | tf.Tensor]:
    """Return the lower and the upper limit of one range, as the space holds them.

    Within a graph, the documented properties turn even constant limits into symbolic tensors.
    """
    return space.v0.limits


def parameter_named(name: str, value: float, **options: object) -> zfit.Parameter:
    """Return ``zfit.Parameter(name, value, **options)``, without telling TensorFlow the name.

    TensorFlow keeps 36 kB for good for each name of a variable that it has seen, and our names are all new.
    """
    parameter = zfit.Parameter("f2f", value, **options)
    parameter._name = name
    return parameter


def with_values(
    parametrised: ZfitPDF | ZfitLoss, params: Mapping[str | ZfitParameter, float] | None
) -> AbstractContextManager[object]:
    """Return a context in which a PDF's or a loss's parameters have the values of a ``params=`` argument."""
    return parametrised._check_set_input_params(params=params)


def minimizer_holding(minuit: iminuit.Minuit) -> zfit.minimize.Minuit:
    """Return zfit's minimiser as if it had run `minuit`, which its error methods expect to find."""
    minimizer = zfit.minimize.Minuit()
    minimizer._minuit_minimizer = minuit
    return minimizer


def is_constraint(candidate: object) -> bool:
    """Tell whether something is a zfit constraint, of any kind."""
    return isinstance(candidate, BaseConstraint)


# 3. zfit's serialiser
#
# Each class that zfit can save has a *stored form*, which zfit calls its "repr": a pydantic model with a
# field for each argument. ``Form.from_orm(instance)`` fills one in, and ``form.to_orm()`` builds the object
# again. The `Serializer` looks the forms up by class in `constructor_repr`, and by name in `type_repr`.


class PlainRepr(BaseRepr):
    """The base of a stored form with plain data as fields, so that it needs none of zfit's type unions."""

    _implementation = None

    def build(self) -> object:
        """Return the object that the fields describe."""
        raise NotImplementedError

    def _to_orm(self, init: object) -> object:
        """Override zfit's hook, which would pass the fields to the class's constructor."""
        return self.build()


def register_repr(cls: type, base: type[PlainRepr], name: str) -> None:
    """Make a new subclass of `base` the stored form of `cls`. Files hold `name` as the object's type."""
    _unregister_repr(name)
    namespace = {
        "_implementation": cls,
        "__annotations__": {"hs3_type": Literal[name]},
        "hs3_type": pydantic.Field(name, alias="type"),
    }
    type(f"{name}Repr", (base,), namespace)  # zfit registers each subclass as it is defined
    if Serializer.is_initialized:
        _reopen_forms()


def _unregister_repr(name: str) -> None:
    """Remove the stored form of this name, if an earlier import of this package has left one."""
    stale_form = Serializer.type_repr.pop(name, None)
    if stale_form is None:
        return
    del Serializer.constructor_repr[stale_form._implementation]
    for forms in Serializer.types._pdf_repr, Serializer.types._param_repr:
        forms[:] = [form for form in forms if form is not stale_form]


def _reopen_forms() -> None:
    """Let zfit's wrappers, such as a ``SumPDF``, hold PDFs whose stored forms were registered late.

    A wrapper's form refers to "any PDF" by a forward reference. zfit resolves it when it first saves or
    loads, to the types that it knows by then. This puts unresolved references back, for zfit to resolve anew.
    """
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


def once_per_call(key: str, build: Callable[[], Built]) -> Built:
    """Return ``build()``, which is called only once for each `key` within one call of zfit's saver or loader.

    The results are kept in the table by which zfit makes parameters of one name into one parameter.
    """
    built = {} if Serializer._existing_params is None else Serializer._existing_params
    if key not in built:
        built[key] = build()
    return built[key]


def stored_form(instance: object) -> dict[str, Any] | None:
    """Return a zfit object as plain data, or None if zfit cannot store it."""
    form = Serializer.constructor_repr.get(type(instance))
    if form is None:
        return None
    return form.from_orm(instance).dict(exclude_none=True, by_alias=True)


def from_stored_form(form: Mapping[str, object]) -> ZfitPDF | ZfitParameter:
    """Build the object that `stored_form` described.

    Within one call of zfit's loader, parameters of one name are one parameter.
    """
    return Serializer.type_repr[form["type"]].parse_obj(form).to_orm()


@contextmanager
def loading_apart() -> Iterator[None]:
    """Give what is loaded in this context parameters of its own, even while zfit is saving or loading."""
    outer_parameters = Serializer._existing_params
    Serializer._existing_params = None
    try:
        with Serializer.initialize():
            yield
    finally:
        Serializer._existing_params = outer_parameters


# 4. TensorFlow's internals

# A traced function of one vector, as NumPy code calls it.
ArrayFunction = Callable[[np.ndarray], list[np.ndarray]]

MANY_TAPES = gradients_util.POSSIBLE_GRADIENT_TYPES_HIGHER_ORDER


def unchecked_call(traced: tf.types.experimental.ConcreteFunction) -> ArrayFunction:
    """Return a way to call a traced function that skips the check of its signature at each call."""
    call_flat = traced.inference_fn.call_flat

    def call(argument: np.ndarray) -> list[np.ndarray]:
        outputs = call_flat(tf.constant(argument), *traced.captured_inputs)
        return [output.numpy() for output in outputs]

    return call


def call_in_this_thread(traced: tf.types.experimental.ConcreteFunction) -> ArrayFunction:
    """Return a way to run a traced function in its caller's thread. It must have no state or control flow."""
    # A negative number of threads means the caller's own.
    config = tf.compat.v1.ConfigProto(inter_op_parallelism_threads=-1, device_count={"GPU": 0})
    config.experimental.executor_type = "SINGLE_THREADED_EXECUTOR"
    session = tf.compat.v1.Session(graph=traced.graph, config=config)
    options = config_pb2.CallableOptions(
        feed=[tensor.name for tensor in traced.inputs],
        fetch=[tensor.name for tensor in traced.outputs],
    )
    return session._make_callable_from_options(options)


def tapes_watching(tensors: Iterable[tf.Tensor]) -> list[int]:
    """Return for each tensor whether no gradient tape records it (0), one does (1), or `MANY_TAPES` may."""
    return [gradients_util.PossibleTapeGradientTypes([tensor]) for tensor in tensors]
