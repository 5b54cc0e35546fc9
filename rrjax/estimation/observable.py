"""A user's statistic as a pytree: a static program, and the arrays that it reads."""

import dataclasses
import hashlib
import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from rrjax._util.checks import is_traced
from rrjax._util.xla import borrowed, or_plain
from rrjax.engine.transforms import varying_axes
from rrjax.errors import InputError
from rrjax.models import Model


@dataclasses.dataclass(frozen=True)
class _Program:
    """Equal programs share compiled code: they have one source, one text and the same constants."""

    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    source: "_Same"
    text: str = dataclasses.field(repr=False)
    structure: Any
    hidden: tuple[Any, ...] = dataclasses.field(repr=False)  # what the text does not show


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Observable:
    """Maps one sample to a list of float arrays, the leaves of a statistic.

    Whatever the statistic closes over is among `arrays`, so `grad` and `vmap` see it and a new value
    does not recompile.

    Attributes:
        grouped: The leaves, all scalars, that are also tallied in groups for the jackknife.
    """

    arrays: list[Any]
    program: _Program = dataclasses.field(metadata={"static": True})
    grouped: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})

    @classmethod
    def of(cls, statistic: Callable[[jax.Array], Any], size: int, beside: Any = None) -> Self:
        """Traces `statistic` for samples of length `size`, which will be drawn from the pytree `beside`."""
        if not callable(statistic):
            is_named = isinstance(statistic, str | list | tuple)
            remedy = "; for ready statistics by name use rrjax.measure" * is_named
            raise InputError(f"statistic must be a function of one sample, got {statistic!r:.60}{remedy}")
        if inspect.ismethod(statistic) and isinstance(statistic.__self__, Model):
            statistic = Partial(statistic.__func__, statistic.__self__)
        source: Any = statistic.func if isinstance(statistic, Partial) else statistic
        leaves, structure = jax.tree.flatten(statistic if isinstance(statistic, Partial) else None)
        moving = [i for i, leaf in enumerate(leaves) if hasattr(leaf, "dtype")]
        arrays = [leaves[i] for i in moving]

        def trace(axes: frozenset[Any]) -> tuple[Any, Any]:
            def apply(arrays: list[Any], x: jax.Array) -> Any:
                given = dict(zip(moving, arrays, strict=True))
                bound = jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)])
                return jax.tree.map(_as_float, (statistic if bound is None else bound)(x))

            return jax.make_jaxpr(apply, return_shape=True)(arrays, varying(jnp.zeros(size, jnp.int32), axes))

        try:
            closed, shape = trace(frozenset())
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                f"JAX cannot trace the statistic ({type(error).__name__}); write it with jax.numpy, and with"
                " jnp.where in place of if and boolean indexing"
            ) from error
        if axes := varying_axes((beside, arrays, closed.consts)):
            closed, shape = trace(axes)
        if not closed.out_avals:
            raise InputError("statistic returned no array; it must return an array or a pytree of them")
        traced = is_traced((beside, arrays, closed.consts))
        source = object() if is_traced(closed.consts) else source  # a cache must not hold a tracer
        hidden = or_plain(lambda: tuple(_hidden(closed.jaxpr, traced)), lambda: (object(),))
        # From JAX 0.12 a jaxpr holds its constants, which may be tracers. Detached, they are inputs.
        jaxpr: Any = closed.jaxpr
        jaxpr = jaxpr.with_consts(()) if hasattr(jaxpr, "with_consts") else jaxpr
        program = _Program(jaxpr, _Same(source), str(closed.jaxpr), jax.tree.structure(shape), hidden)
        return cls([*closed.consts, *arrays], program)

    def __call__(self, x: jax.Array) -> list[jax.Array]:
        jaxpr = self.program.jaxpr
        split = len(jaxpr.constvars)
        return jax.core.eval_jaxpr(jaxpr, self.arrays[:split], *self.arrays[split:], x.astype(jnp.int32))

    @property
    def size(self) -> int:
        """The length of a sample."""
        sample: Any = self.program.jaxpr.invars[-1].aval
        return sample.shape[0]

    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        avals: list[Any] = [var.aval for var in self.program.jaxpr.outvars]
        return [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]

    def unflatten(self, leaves: list[Any]) -> Any:
        """One item for each leaf, in the structure that the statistic returns."""
        return self.program.structure.unflatten(leaves)

    def row_entries(self) -> int:
        """The largest array that the statistic makes for one sample."""
        return or_plain(
            lambda: max(1, *_sizes(self.program.jaxpr)),
            lambda: max(1, self.size, *(s.size for s in self.shapes())),
        )


def _hidden(jaxpr: Any, traced: bool) -> Iterator[Any]:
    """What a program depends on beyond its text: the constants inside it, and the Python that it calls.

    A custom rule can close over anything, so a program that may use one equals no other. Only a `traced`
    program is ever differentiated, but each is batched.
    """
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    yield from (_digest(atom.val) for atom in atoms if isinstance(atom, borrowed("jax.extend.core.Literal")))
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name.startswith("custom_vmap") or (traced and name.startswith(("custom_jvp", "custom_vjp"))):
            yield object()
        for key, value in equation.params.items():
            if key == "callback":
                yield _Same(getattr(value, "callback_func", value))
            for part in value if isinstance(value, tuple | list) else [value]:
                constants = [part] if isinstance(part, np.ndarray) else getattr(part, "consts", ())
                yield from map(_digest, constants)
        for inner in borrowed("jax.extend.core.jaxprs_in_params")(equation.params):
            yield from _hidden(inner, traced)


class _Same:
    """Equal to another only if both hold one object, which need not be hashable."""

    def __init__(self, held: Any) -> None:
        self.held = held

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.held is self.held

    def __hash__(self) -> int:
        return id(self.held)


def _digest(constant: Any) -> Any:
    if is_traced(constant):
        return object()
    if jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            constant = jax.random.key_data(constant)
    return hashlib.blake2b(np.asarray(constant).tobytes(), digest_size=16).digest()


def _sizes(jaxpr: Any) -> Iterator[int]:
    for var in (*jaxpr.invars[-1:], *jaxpr.outvars, *(var for eqn in jaxpr.eqns for var in eqn.outvars)):
        yield math.prod(getattr(var.aval, "shape", ()))
    for equation in jaxpr.eqns:
        for inner in borrowed("jax.extend.core.jaxprs_in_params")(equation.params):
            yield from _sizes(inner)


def _as_float(value: Any) -> jax.Array:
    if not (hasattr(value, "dtype") or isinstance(value, bool | int | float | complex)):
        raise InputError(f"statistic must return numbers or arrays, got {value!r:.60}")
    if jnp.iscomplexobj(value):
        raise InputError("statistic returned a complex number; return its real and imaginary parts as a pair")
    return jnp.asarray(value, jax.dtypes.canonicalize_dtype(float))


def varying(tree: Any, axes: frozenset[Any]) -> Any:
    """`tree`, marked as differing along `axes`, as the initial state of a loop there must be."""

    def mark(x: jax.Array) -> jax.Array:
        lacking = tuple(axes - varying_axes(x))
        return jax.lax.pcast(x, lacking, to="varying") if lacking else x

    return jax.tree.map(mark, tree)
