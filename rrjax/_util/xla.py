"""Where rrjax steers XLA. Nothing here changes a result; tests watch the effect on the compiled program.

Much of it needs parts of JAX that may move. They are looked up when they are used, through `or_plain`.
"""

import functools
import importlib
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from rrjax.errors import RRJaxWarning

T = TypeVar("T")

_IS_RECENT = jax.__version_info__ >= (0, 12)

# What XLA:CPU's whole-function emitter is known to compile. It has no scatter, sort or library call.
_NATIVE_NAMES = """
    abs add and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp closed_call clz concatenate
    cond convert_element_type copy custom_jvp_call custom_vmap_call div dynamic_slice dynamic_update_slice
    eq exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul
    ne neg not optimization_barrier or pad population_count pow reduce reduce_and reduce_max reduce_min
    reduce_or reduce_sum reduce_xor rem reshape rev round scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign slice split sqrt square squeeze stack stop_gradient sub tanh tile transpose
    unstack while xla_metadata_value xor cpu_tag
"""
_NATIVE_PRIMITIVES = frozenset(_NATIVE_NAMES.split())


_has_warned = False


def borrowed(path: str) -> Any:
    """The part of JAX with this dotted name."""
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def or_plain(fast: Callable[[], T], plain: Callable[[], T]) -> T:
    """`fast()`, or if this JAX cannot do that, `plain()`, with one warning for the whole process."""
    global _has_warned
    try:
        return fast()
    except RRJaxWarning:  # from a nested call, when warnings are errors
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
    result = plain()  # if this fails too, JAX was not at fault
    if not _has_warned:
        _has_warned = True
        warnings.warn(
            f"rrjax cannot use its fast path with JAX {jax.__version__} ({cause:.200}); the samples are the"
            " same but may come far more slowly: upgrade rrjax, or install JAX 0.10 to 0.12",
            RRJaxWarning,
            stacklevel=2,
        )
    return result


def _tagged(outputs: T, **attributes: str) -> T:
    """Puts attributes for XLA:CPU on the call that produced `outputs`."""
    tag = functools.partial(borrowed("jax.experimental.xla_metadata.set_xla_metadata"), **attributes)
    leaves, structure = jax.tree.flatten(outputs)
    if _IS_RECENT:
        return jax.tree.unflatten(structure, tag(leaves))
    return jax.tree.unflatten(
        structure, [_cpu_tag().bind(x, attributes=(*attributes.items(),)) for x in leaves]
    )


@functools.cache
def _cpu_tag() -> Any:
    """A tag that only the CPU sees.

    Which device a program is for is settled only when it is lowered: the default device, the place of an
    argument or an export may decide. So a trace never depends on it, and can be cached.
    """
    from jax.interpreters import ad, batching, mlir

    def on_cpu(context: Any, value: Any, *, attributes: Any) -> Any:
        tag = borrowed("jax.experimental.xla_metadata.set_xla_metadata")
        return mlir.lower_fun(lambda x: tag(x, **dict(attributes)), multiple_results=False)(context, value)

    primitive = borrowed("jax.extend.core.Primitive")("cpu_tag")
    primitive.def_impl(lambda x, attributes: x)
    primitive.def_abstract_eval(lambda x, attributes: x)
    batching.defvectorized(primitive)
    ad.deflinear2(primitive, lambda cotangent, _, attributes: [cotangent])
    mlir.register_lowering(primitive, lambda _, value, attributes: [value], cacheable=False)
    mlir.register_lowering(primitive, on_cpu, platform="cpu", cacheable=False)
    return primitive


@jax.jit
def _barrier(tree: T) -> T:
    return lax.optimization_barrier(tree)


@jax.jit
def _first_of_barrier(value: T, others: Any) -> T:
    return lax.optimization_barrier((value, others))[0]


def _kept(barrier: Any, value: T, *others: Any) -> T:
    """Before 0.12, XLA:CPU drops optimisation barriers before it fuses. A call that is not inlined stays."""
    if _IS_RECENT:
        return or_plain(lambda: barrier.__wrapped__(value, *others), lambda: value)
    return or_plain(lambda: _tagged(barrier(value, *others), inlineable="false"), lambda: value)


def fence(tree: T) -> T:
    """The identity, across which XLA moves no work.

    XLA updates an array in place only if it can tell that every read of the old value comes first.
    Passing the array and the values read from it through a fence tells it so.
    """
    return _kept(_barrier, tree)


def after(value: T, others: Any) -> T:
    """`value`, which XLA takes to be ready only when `others` are."""
    return _kept(_first_of_barrier, value, others)


def native(function: Callable[..., T], *arguments: Any) -> T:
    """Calls `function`, compiled for the CPU as one native function if all its operations allow that.

    Otherwise XLA:CPU dispatches each operation of a loop on its own, which costs more than a step of a
    recycler does. XLA marks small loops this way itself; this marks any loop, with no process-wide flag.
    """
    program, shape = jax.make_jaxpr(function, return_shape=True)(*arguments)

    def run(consts: Any, inputs: Any) -> Any:
        return jax.core.eval_jaxpr(program.jaxpr, consts, *inputs)

    @jax.jit
    def whole(*operands: Any) -> Any:
        # The emitter aborts on a parameter that nothing uses, so a call that stays takes them all. The
        # barrier keeps JAX from forwarding an input past the call, which would take the tag with it.
        return lax.optimization_barrier(run(*_tagged(_barrier(operands), inlineable="false")))

    def marked() -> T:
        operands = program.consts, jax.tree.leaves(arguments)
        if _is_native(program.jaxpr):
            outputs = _tagged(whole(*_opaque(operands)), xla_cpu_small_call="true", inlineable="false")
        else:
            outputs = run(*operands)
        return jax.tree.unflatten(jax.tree.structure(shape), outputs)

    return or_plain(marked, lambda: function(*arguments))


def _opaque(operands: T) -> T:
    """`operands`, hidden from constant folding, which before 0.12 makes the emitter abort on a large one."""
    if _IS_RECENT:
        return operands
    return after(operands, lax.while_loop(lambda x: x * x < 9, lambda x: x + 1, 0))  # loops are not folded


def _is_native(jaxpr: Any) -> bool:
    inner = borrowed("jax.extend.core.jaxprs_in_params")
    return all(
        equation.primitive.name in _NATIVE_PRIMITIVES and all(map(_is_native, inner(equation.params)))
        for equation in jaxpr.eqns
    )
