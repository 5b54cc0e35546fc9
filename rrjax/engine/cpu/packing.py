"""Rewrites a function with nested loops so that all of its loop state lives in one flat array.

XLA:CPU rebuilds a table of pointers, one for every array and scalar in a loop's state, at every turn
of every loop. For a recycler, with dozens of each and loops of two or three turns, that is most of
its time. XLA also copies any array whose reads it cannot order before its writes. Here each value
that crosses a loop becomes a region of one *bank*, so a loop needs no such table, and all writes are
ordered after the reads before them. No result changes.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rrjax._util.xla import after, borrowed, fence, or_plain
from rrjax.engine.cpu.banks import Bank, Value, is_large, room_for
from rrjax.engine.cpu.regions import MAX_WORDS, Region, num_words, to_words

# A constant stays one through these. XLA would move their results out of all loops, and carry them in each.
_RESHAPING = ("broadcast_in_dim", "reshape")
_UNUSED = np.zeros(0)


Packed = Callable[..., tuple[Any, Any]]  # from a bank and the arguments to the bank and the result


def packed(function: Callable[..., Any], *examples: Any) -> tuple[Packed, Any]:
    """`function`, rewritten for arguments like `examples`, and the bank for its first call.

    The bank holds what the function closes over. A call that gets the one that the last call returned
    saves a copy.
    """

    def plain(words: Any, *arguments: Any) -> tuple[Any, Any]:
        return words, function(*arguments)

    closed, shape = jax.make_jaxpr(function, return_shape=True)(*examples)
    fast, words = or_plain(lambda: _rewritten(closed, shape, examples), lambda: None) or (plain, None)
    return lambda *arguments: or_plain(lambda: fast(*arguments), lambda: plain(*arguments)), words


def _rewritten(closed: Any, shape: Any, examples: Any) -> tuple[Packed, jax.Array] | None:
    if not _is_packable(closed.jaxpr):
        return None
    tables: list[Any] = [variable.aval for variable in closed.jaxpr.constvars]

    def run(bank: Bank, arguments: Any) -> list[jax.Array]:
        return bank.load(
            _Interpreter(bank).evaluate(closed.jaxpr, [*bank.tables, *jax.tree.leaves(arguments)])
        )

    def rewritten(words: jax.Array, *arguments: Any) -> tuple[Any, Any]:
        bank = Bank(words, tables)
        results = fence(run(bank, jax.tree.map(jnp.asarray, arguments)))
        return after(bank.words, results), jax.tree.unflatten(jax.tree.structure(shape), results)

    rehearsal = Bank(None, tables)  # a dry run finds the size of the bank
    run(rehearsal, examples)
    pieces = [
        to_words(table, like.dtype) if like.size else jnp.zeros(1, jnp.int32)
        for table, like in zip(closed.consts, tables, strict=True)
    ]
    spare = jnp.zeros(rehearsal.used - sum(map(room_for, tables)) + 1, jnp.int32)
    return rewritten, fence(jnp.concatenate([*pieces, spare]))


class _Interpreter:
    """Evaluates jaxprs whose values may be regions of a memory."""

    def __init__(self, memory: Bank) -> None:
        self.memory = memory

    def evaluate(self, jaxpr: Any, inputs: Sequence[Value]) -> list[Value]:
        literal = borrowed("jax.extend.core.Literal")
        last_use = {
            v: i for i, eqn in enumerate(jaxpr.eqns) for v in eqn.invars if not isinstance(v, literal)
        }
        last_use |= {v: len(jaxpr.eqns) for v in jaxpr.outvars if not isinstance(v, literal)}
        with self.memory.holding([]) as live:

            def define(variables: Sequence[Any], values: Sequence[Value]) -> None:
                live.update((v, x) for v, x in zip(variables, values, strict=True) if v in last_use)

            def look_up(variables: Sequence[Any]) -> list[Value]:
                return [_constant(v) if isinstance(v, literal) else live[v] for v in variables]

            define([*jaxpr.constvars, *jaxpr.invars], inputs)
            for i, eqn in enumerate(jaxpr.eqns):
                operands = look_up(eqn.invars)
                for v in eqn.invars:
                    if not isinstance(v, literal) and last_use[v] == i:
                        live.pop(v, None)
                define(eqn.outvars, self._apply(eqn, operands))
            return look_up(jaxpr.outvars)

    def _call(self, closed: Any, operands: Sequence[Value]) -> list[Value]:
        return self.evaluate(closed.jaxpr, [*closed.consts, *operands])

    def _apply(self, eqn: Any, operands: list[Value]) -> Sequence[Value]:
        name, first = eqn.primitive.name, next(iter(operands), None)
        if name == "while":
            return self._loop(eqn, operands)
        if name == "jit" and any(isinstance(x, Region) and is_large(x) for x in operands):
            return self._call(eqn.params["jaxpr"], operands)
        if name in _RESHAPING and _is_one_constant(first) and eqn.outvars[0].aval.size == 1:
            return [np.reshape(operands[0], eqn.outvars[0].aval.shape)]
        if isinstance(first, Region):
            if name == "reshape" and eqn.params["dimensions"] is None:
                return [dataclasses.replace(first, shape=eqn.params["new_sizes"])]
            if name == "dynamic_slice" and _are_rows(eqn.params["slice_sizes"], first):
                return [self.memory.load_rows(first, operands[1], eqn.params["slice_sizes"])]
            if name == "dynamic_update_slice" and _are_rows(operands[1].shape, first):
                with self.memory.holding(operands[1:3]) as held:
                    target = self.memory.writable(first)
                self.memory.store(target, *self.memory.load(list(held.values())))
                return [target]
        arrays = self.memory.load(operands)
        if self.memory.words is None:
            return [variable.aval for variable in eqn.outvars]
        # JAX would pass an array of constants to each loop as an argument, but not a scalar.
        arrays = [lax.broadcast(x.reshape(()), x.shape) if _is_one_constant(x) else x for x in arrays]
        with eqn.ctx.manager:
            results = eqn.primitive.bind(*arrays, **eqn.primitive.get_bind_params(eqn.params))
        return results if eqn.primitive.multiple_results else [results]

    def _loop(self, eqn: Any, operands: list[Value]) -> list[Value]:
        num_tests = eqn.params["cond_nconsts"]
        num_consts = num_tests + eqn.params["body_nconsts"]
        needed = _needed(eqn)
        with self.memory.holding(operands) as held:
            held.update((i, _UNUSED) for i in range(num_consts) if not needed[i])
            for i in range(len(operands)):
                if i >= num_consts or not isinstance(held[i], Region | np.ndarray):
                    held[i] = self.memory.writable(held.pop(i))
            consts = [held[i] for i in range(num_consts)]
            carry = [held.pop(i) for i in range(num_consts, len(operands))]

            def test() -> Value:
                return self.memory.load(self._call(eqn.params["cond_jaxpr"], consts[:num_tests] + carry))[0]

            def turn() -> None:
                results = self._call(eqn.params["body_jaxpr"], consts[num_tests:] + carry)
                moved = [i for i, home in enumerate(carry) if not home.overlaps(results[i])]
                for i, value in zip(moved, self.memory.load([results[i] for i in moved]), strict=True):
                    self.memory.store(carry[i], value)

            self.memory.repeat(test, turn)
        return carry


def _needed(eqn: Any) -> list[bool]:
    """Which operands are. JAX hands a loop the parts of its state that never change, even if none is read."""
    if eqn.primitive.name != "while":
        return [True] * len(eqn.invars)
    found = []
    for part in "cond", "body":
        jaxpr = eqn.params[f"{part}_jaxpr"].jaxpr
        read = {id(v) for inner in jaxpr.eqns for v in itertools.compress(inner.invars, _needed(inner))}
        read.update(map(id, jaxpr.outvars))
        found += [id(v) in read for v in jaxpr.invars[: eqn.params[f"{part}_nconsts"]]]
    return found + [True] * (len(eqn.invars) - len(found))


def _constant(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


def _is_one_constant(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.size == 1


def _are_rows(shape: Sequence[int], region: Region) -> bool:
    """Whether a slice of this shape is a run of whole rows."""
    return len(shape) > 0 and tuple(shape[1:]) == region.shape[1:]


def _is_packable(jaxpr: Any) -> bool:
    """Whether all that could go into a bank is real numbers, and few enough."""
    jaxprs_in_params = borrowed("jax.extend.core.jaxprs_in_params")
    loops = [eqn for eqn in jaxpr.eqns if eqn.primitive.name == "while"]
    crossing: list[Any] = [v.aval for v in (*jaxpr.constvars, *(v for eqn in loops for v in eqn.invars))]
    return (
        all(isinstance(aval.dtype, np.dtype) and aval.dtype.kind in "biuf" for aval in crossing)
        and sum(num_words(aval.shape, aval.dtype) for aval in crossing) < MAX_WORDS // 2
        and all(_is_packable(inner) for eqn in jaxpr.eqns for inner in jaxprs_in_params(eqn.params))
    )
