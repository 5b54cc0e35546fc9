"""Reads a model, and evidence, from the text formats of the UAI inference competitions."""

import decimal
import itertools
import math
import os
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from rrjax._util.checks import whole_number
from rrjax._util.text import FilePath, read_text
from rrjax.errors import InputError
from rrjax.graphs import Graph
from rrjax.models.factor_graph import FactorGraph, misnamed, most_entries, scopes_of, too_large_to_hold
from rrjax.models.parameters import as_real
from rrjax.models.rounding import huge
from rrjax.models.spin_system import SpinSystem

MAX_WEIGHTS = 2**27  # of a spin system, once every variable is padded to the largest number of states
_MOST_AXES = 32

_Factor = tuple[list[int], np.ndarray]  # the variables, and the log weights in double precision


def read_uai(
    path: FilePath, *, evidence: FilePath | Mapping[int, int] | None = None
) -> SpinSystem | FactorGraph:
    r"""Reads a MARKOV or BAYES file.

    Node i is variable i. Every configuration has the weight that the file gives it, so log Z is the file's.

    Args:
        path: The `.uai` file, which may be compressed.
        evidence: The path of an `.evid` file, or a mapping from variable to state, both counted from 0.
            Configurations that disagree with it get a weight of zero.

    Returns:
        A `SpinSystem` if no factor has more than two variables and one can hold the weights. There a variable
        with fewer states than the others gives the extra ones a weight of zero. Otherwise a `FactorGraph`.

    Example:
        Two binary variables, and one factor on both with the table 1, 2, 3, 4:

        >>> file = Path(tempfile.mkdtemp()) / "pair.uai"
        >>> with file.open("w") as out:
        ...     print("MARKOV", "2", "2 2", "1", "2 0 1", "4", "1 2 3 4", sep="\n", file=out)
        >>> pair = rrjax.read_uai(file)
        >>> print(type(pair).__name__, pair.size, pair.num_states)
        SpinSystem 2 2
    """
    words = _Words(path)
    states, scopes = _preamble(words)
    factors = [(scope, _factor(words, f, [states[v] for v in scope])) for f, scope in enumerate(scopes)]
    if words.left():
        complaint = f"{words.all[words.next][:40]!r} follows the last of the {len(scopes):,} factors"
        raise words.error(f"{complaint}; remove it, or correct the number of factors", words.next)
    observed = {} if evidence is None else _observed(evidence, states)
    system = _spin_system(words.name, states, factors, observed)
    return _factor_graph(words.name, states, factors, observed) if system is None else system


def _spin_system(
    name: str, states: list[int], factors: list[_Factor], observed: dict[int, int]
) -> SpinSystem | None:
    tables = _multiplied(states, factors)
    if tables is None:
        return None
    _check_some_weight(name, tables, observed)
    for variable, state in observed.items():
        tables.node[variable, np.arange(tables.node.shape[1]) != state] = -np.inf
    if (weights := _representable(tables)) is None:
        return None
    graph = Graph.from_edges(tables.edges, len(states))
    return SpinSystem(graph, node_weights=weights[0], edge_weights=weights[1])


def _factor_graph(
    name: str, states: list[int], factors: list[_Factor], observed: dict[int, int]
) -> FactorGraph:
    """An observed variable leaves the file's factors, and gets one of its own after them."""
    scopes, tables = [], []
    for factor, (scope, logs) in enumerate(factors):
        scopes.append([v for v in scope if v not in observed])
        tables.append(np.ravel(logs[tuple(observed.get(v, slice(None)) for v in scope)]))
        if tables[-1].max() == -np.inf:
            cause = (
                "rules the evidence out; change it" if logs.max() > -np.inf else "is all zeros; correct it"
            )
            raise InputError(f"{name}: no configuration has positive weight: factor {factor} {cause}")
        if np.abs(tables[-1]).max(where=tables[-1] > -np.inf, initial=0) > huge():
            raise InputError(
                f"{name}: the weights of factor {factor} are too far from 1 even as logarithms; rescale"
                " them, or turn on x64 (JAX_ENABLE_X64=1)"
            )
    for variable, state in observed.items():
        scopes.append([variable])
        tables.append(np.where(np.arange(states[variable]) == state, 0, -np.inf))
    return FactorGraph._of(scopes_of(states, scopes), as_real("the tables", np.concatenate([[], *tables])))


class _Words:
    """A file as a stream of words. Line breaks matter only in errors, and comments begin with `#` or `c`."""

    def __init__(self, path: FilePath) -> None:
        self.text = re.sub(r"(?m)#.*|^[^\S\n]*c(?!\S).*", "", read_text(path))
        self.name, self.all, self.next = os.fspath(path), self.text.split(), 0

    def left(self) -> int:
        return len(self.all) - self.next

    def error(self, complaint: str, index: int | None = None) -> InputError:
        """An error at the line of a word; by default, of the last one taken."""
        index = min(self.next if index is None else index + 1, len(self.all))
        totals = itertools.accumulate(len(line.split()) for line in self.text.split("\n"))
        line = next(number for number, total in enumerate(totals, 1) if total >= index)
        return InputError(f"{self.name}, line {line}: {complaint}")

    def count(self, what: str) -> int:
        if not self.left():
            raise self.error(f"the file ends before {what}; it may be cut short")
        word = self.all[self.next]
        self.next += 1
        if not (word.isascii() and word.isdigit() and len(word) < 100):
            raise self.error(f"{what} must be a whole number, got {word[:40]!r}")
        return int(word)

    def length(self, what: str) -> int:
        """The length of a list that follows, checked before anything is allocated for it."""
        length = self.count(what)
        if length > self.left():
            raise self.error(
                f"{what} is {length:,}, but only {self.left():,} values follow; the file may be cut short"
            )
        return length


class _Tables(NamedTuple):
    """Log weights, in double precision."""

    constant: float
    node: np.ndarray  # [n, k]
    edge: np.ndarray  # [m, k, k]
    edges: np.ndarray  # [m, 2]


def _preamble(words: _Words) -> tuple[list[int], list[list[int]]]:
    """The number of states of each variable, and the variables of each factor."""
    if not words.all or words.all[0].upper() not in ("MARKOV", "BAYES"):
        got = f"got {words.all[0][:40]!r}" if words.all else "but this one is empty"
        raise words.error(f"a UAI model file starts with MARKOV or BAYES, {got}", 0)
    words.next = 1
    states = []
    for variable in range(words.length("the number of variables")):
        states.append(words.count(f"the number of states of variable {variable}"))
        if not 0 < states[-1] <= MAX_WEIGHTS:
            raise words.error(f"variable {variable} has {states[-1]:,} states; give it 1 to {MAX_WEIGHTS:,}")
    if not states:
        raise words.error("the model has no variables; it needs at least one")
    scopes, held, room = [], 0, most_entries()
    for factor in range(words.length("the number of factors")):
        what = f"a variable of factor {factor}"
        scope = [words.count(what) for _ in range(words.length(f"the size of factor {factor}"))]
        if complaint := misnamed(factor, scope, len(states)):
            raise words.error(complaint)
        # A variable with one state needs no axis, and an array can have only so many.
        scope = scope if len(scope) <= _MOST_AXES else [v for v in scope if states[v] > 1]
        if (held := held + (entries := math.prod(states[v] for v in scope))) > room:
            raise words.error(too_large_to_hold(factor, entries, room))
        scopes.append(scope)
    return states, scopes


def _multiplied(states: list[int], factors: list[_Factor]) -> _Tables | None:
    """Multiplies the factors that share their variables. None if they do not make a spin system."""
    edge_of: dict[tuple[int, ...], int] = {}
    for scope, _ in factors:
        if len(scope) == 2 and (scope[1], scope[0]) not in edge_of:
            edge_of.setdefault(tuple(scope), len(edge_of))
    n, m, k = len(states), len(edge_of), max(states)
    if n * k + m * k * k > MAX_WEIGHTS or any(len(scope) > 2 for scope, _ in factors):
        return None
    constant, node, edge = 0.0, np.zeros((n, k)), np.zeros((m, k, k))
    for scope, logs in factors:
        if len(scope) == 0:
            constant += float(logs)
        elif len(scope) == 1:
            node[scope[0], : len(logs)] += logs
        else:
            if tuple(scope) not in edge_of:
                scope, logs = scope[::-1], logs.T
            edge[edge_of[tuple(scope)], : len(logs), : logs.shape[1]] += logs

    edges = np.array(list(edge_of), np.int32).reshape(m, 2)
    real = np.arange(k) < np.array(states)[:, None]
    real_pairs = real[edges[:, 0], :, None] & real[edges[:, 1], None, :]
    # The nodes rule the extra states out. A zero here would pass for a hard constraint.
    largest = edge.max(axis=(1, 2), where=real_pairs, initial=-np.inf, keepdims=True)
    return _Tables(constant, np.where(real, node, -np.inf), np.where(real_pairs, edge, largest), edges)


def _factor(words: _Words, factor: int, shape: list[int]) -> np.ndarray:
    """The logs of the next table. Its last variable changes fastest."""
    size = words.length(f"the number of weights of factor {factor}")
    if size != math.prod(shape):
        raise words.error(
            f"factor {factor} lists {size:,} weights, but the states of its variables call for"
            f" {math.prod(shape):,}; check this count and the table before it"
        )
    logs = [_log_of(word) for word in words.all[words.next : words.next + size]]
    if None in logs:
        index = words.next + logs.index(None)
        word = words.all[index][:40]
        hint = "; write it with a decimal point and no commas" if "," in word else ""
        raise words.error(
            f"a weight of factor {factor} must be a finite number ≥ 0, got {word!r}{hint}", index
        )
    words.next += size
    return np.array(logs).reshape(shape)


def _log_of(word: str) -> float | None:
    """The log of a weight, even one beyond double precision; None if the word is no weight."""
    try:
        if 1e-300 < (value := float(word)) < math.inf:
            return math.log(value)
        exact = decimal.Decimal(word)
        return float(exact.ln(decimal.Context())) if exact.is_finite() and exact >= 0 else None
    except (ValueError, ArithmeticError):
        return None


def _observed(evidence: FilePath | Mapping[int, int], states: list[int]) -> dict[int, int]:
    observed: dict[int, int] = {}

    def observe(variable: int, state: int, error: Callable[[str], InputError]) -> None:
        if variable >= len(states):
            raise error(
                f"the evidence names variable {variable}, but the variables are 0 to {len(states) - 1}"
            )
        given = f"the evidence gives variable {variable} the state {state}"
        if state >= states[variable]:
            raise error(f"{given}, but its states are 0 to {states[variable] - 1}")
        if observed.setdefault(variable, state) != state:
            raise error(f"{given} and also {observed[variable]}; keep one")

    if isinstance(evidence, Mapping):
        for variable, state in evidence.items():
            observe(
                whole_number("an evidence variable", variable), whole_number("its state", state), InputError
            )
    elif isinstance(evidence, str | os.PathLike):
        words = _Words(evidence)
        for _ in range(_observation_count(words)):
            observe(words.count("an observed variable"), words.count("an observed state"), words.error)
    else:
        got = type(evidence).__name__
        raise InputError(f"evidence must be the path of an .evid file or {{variable: state}}, got {got}")
    return observed


def _observation_count(words: _Words) -> int:
    """Reads up to the pairs. The older layout starts with the number of cases, which must be 1."""
    if not words.all:
        raise words.error("the file is empty; for no evidence write 0, or leave the file out")
    count = words.count("the number of observed variables")
    lines = [line for line in map(str.split, words.text.split("\n")) if line]
    cases = [line for line in lines[1:] if len(line) % 2 and line[0] == str(len(line) // 2)]
    if len(lines[0]) == 1 and 1 < count == len(cases) == len(lines) - 1:
        raise words.error(f"the file holds {count} cases of evidence; keep one, or pass it as a mapping")
    if count == 1 and words.left() % 2:
        count = words.count("the number of observed variables")
    if words.left() != 2 * count:
        raise words.error(
            f"{count:,} observed variables call for {2 * count:,} more values, a variable and a state for"
            f" each, but {words.left():,} follow"
        )
    return count


def _check_some_weight(name: str, tables: _Tables, observed: dict[int, int]) -> None:
    """Refuses what is impossible on its face. Only inference can find a longer contradiction."""
    problem = f"{name}: no configuration has positive weight"
    if tables.constant == -np.inf:
        raise InputError(f"{problem}: a factor with no variables is zero; remove it")
    allowed = tables.node > -np.inf
    for variable in np.flatnonzero(~allowed.any(axis=1)).tolist():
        raise InputError(f"{problem}: the factors of variable {variable} give every state zero; correct them")
    for variable, state in observed.items():
        if not allowed[variable, state]:
            raise InputError(f"{problem}: state {state} of variable {variable} is zero; change the evidence")
        allowed[variable] = np.arange(allowed.shape[1]) == state
    pairs = (tables.edge > -np.inf) & allowed[tables.edges[:, 0], :, None] & allowed[tables.edges[:, 1], None]
    for u, v in tables.edges[~pairs.any(axis=(1, 2))]:
        remedy = "change the evidence" if u in observed or v in observed else "correct their factors"
        raise InputError(f"{problem}: variables {u} and {v} are left no pair of states; {remedy}")


def _representable(tables: _Tables) -> tuple[np.ndarray, np.ndarray] | None:
    """The weights, with factors moved between tables so that all fit JAX's floats and no product changes."""
    limits = np.finfo(jax.dtypes.canonicalize_dtype(float))
    n, k = tables.node.shape
    flat = (tables.node, tables.edge.reshape(-1, k * k))
    smallest = np.concatenate([logs.min(axis=1, where=logs > -np.inf, initial=np.inf) for logs in flat])
    largest = np.concatenate([logs.max(axis=1) for logs in flat])
    least, most = math.log(limits.tiny) + 1 - smallest, math.log(limits.max) - 1 - largest
    if np.any(least > most):
        return None
    shifts = np.clip(0, least, most)
    if owed := tables.constant - shifts.sum():
        room = (most if owed > 0 else least) - shifts
        if abs(owed) > abs(room.sum()):
            return None
        shifts += room * (owed / room.sum())
    return np.exp(tables.node + shifts[:n, None]), np.exp(tables.edge + shifts[n:, None, None])
