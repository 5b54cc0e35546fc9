"""The registered models under the names of a config, and how its keys build each."""

import dataclasses
import functools
import inspect
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from rrjax import models
from rrjax._util.checks import suggestion, whole_number
from rrjax.errors import InputError
from rrjax.graphs import Graph
from rrjax.graphs.edge_lists import MAX_NODES
from rrjax.models import Model
from rrjax.models.conditioned import unwrapped
from rrjax.models.scopes import Scopes
from rrjax.samplers import REGISTRY


@dataclasses.dataclass(frozen=True)
class Kind:
    """A type of model. The defaults suit one that is built from its parameters and keeps them as they are.

    Attributes:
        build: Takes the graph, if there is one, and then keywords that are the keys of a config.
        other_axes: Those of the keywords of `build` that are no parameters of the model itself.
        event: State 1 of two, in words.
        example: A note and mild parameters, with which `rrjax info` asks the methods for their limits.
        parts: The keywords of `build` for a model.
        format_version: The first version of the stored formats that can hold it.
    """

    model_type: type[Model]
    build: Callable[..., Model]
    other_axes: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    event: str = "state 1"
    example: Callable[[Graph], tuple[str, dict[str, Any]]] | None = None
    parts: Callable[[Any], Mapping[str, Any]] = vars
    format_version: int = 1

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:
        return {**self.model_type.axes, **self.other_axes}

    @property
    def site(self) -> str:
        return str(self.model_type.site)

    @property
    def has_graph(self) -> bool:
        return self.site != "position"

    @functools.cached_property
    def parameters(self) -> dict[str, bool]:
        """Their names, and whether each must be given. `**keywords` stands for the model's `axes`."""
        found: dict[str, bool] = {}
        for word in inspect.signature(self.build).parameters.values():
            if word.kind is word.VAR_KEYWORD:
                found |= {key: self.build is self.model_type for key in self.axes if key not in found}
            elif word.name != "graph":
                found[word.name] = word.default is word.empty
        return found

    def states(self, count: int, parameters: Mapping[str, Any]) -> Sequence[int]:
        """The values of a site. The model is not built, since a scan lacks one of its parameters."""
        if self.model_type.to_values is Model.to_values:
            return range(count)
        return object.__new__(self.model_type)._replace(**parameters).to_values(np.arange(count)).tolist()


def _ising(
    graph: Graph,
    *,
    beta: Any = None,
    offset: Any = None,
    weights: Any = None,
    thresholds: Any = None,
    **terms: Any,
) -> Model:
    if weights is None and thresholds is None:
        if beta is None:
            raise InputError("ising needs beta (--beta), or the weights and thresholds of the 0/1 form")
        return models.Ising(graph, beta=beta, offset=offset, **{"coupling": 1, **terms})
    if weights is None or thresholds is None or terms or offset is not None:
        raise InputError(
            "the 0/1 form of ising takes both weights and thresholds, and no coupling, field or offset"
        )
    return models.Ising.from_binary(
        graph, weights=weights, thresholds=thresholds, beta=1 if beta is None else beta
    )


def _coloring(graph: Graph, *, num_colors: int, allowed: Any = None) -> Model:
    if allowed is not None and not np.isin(allowed, (0, 1)).all():
        raise InputError("allowed must hold only 1 and 0, for each node and colour")
    mask = None if allowed is None else np.equal(allowed, 1)
    return models.Coloring(graph, num_colors=num_colors, allowed=mask)


def _move_ahead(
    *, probabilities: Any = None, log_probabilities: Any = None, num_items: Any = None, ratio: Any = None
) -> Model:
    forms = sum(given is not None for given in (probabilities, log_probabilities, ratio))
    if forms != 1 or (num_items is None) != (ratio is None):
        raise InputError(
            "move-ahead-1 takes one of probabilities, log_probabilities, or num_items with ratio"
        )
    if ratio is not None:
        if not 0 < ratio < math.inf:
            raise InputError(f"ratio must be finite and positive, got {ratio:g}")
        log_probabilities = np.arange(whole_number("num_items", num_items, high=MAX_NODES)) * math.log(ratio)
    return models.MoveAhead1(probabilities, log_probabilities=log_probabilities)


# The arrays that hold a factor graph, and the axis of each.
_FACTORS = {
    "num_states": "node",
    "factor_arities": "factor",
    "factor_variables": "slot",
    "log_tables": "entry",
}


def _factor_graph(
    graph: Graph, *, num_states: Any, factor_arities: Any, factor_variables: Any, log_tables: Any
) -> Model:
    whole = (np.asarray(array, np.int64) for array in (num_states, factor_arities, factor_variables))
    return models.FactorGraph._of(Scopes.of(*whole), np.asarray(log_tables, float))


def _parts_of_factor_graph(model: models.FactorGraph) -> dict[str, Any]:
    arrays = model.scopes.num_states, model.scopes.arities, model.scopes.members, model.log_tables
    return dict(zip(_FACTORS, arrays, strict=True))


# Where a model departs from the defaults of `Kind`. A new one needs no entry.
_EXTRAS: dict[type[Model], dict[str, Any]] = {
    models.HardCore: {"event": "being occupied", "example": lambda _: ("", {"fugacity": 1e-3})},
    models.Ising: {
        "build": _ising,
        "other_axes": {"thresholds": ("node",), "weights": ("edge",)},
        "event": "spin +1",
        "example": lambda _: ("", {"beta": 1e-3}),
    },
    models.Potts: {
        "build": functools.partial(models.Potts, coupling=1.0),  # a run has its own warning of unused weights
        "example": lambda _: (" (3 colours)", {"num_colors": 3, "beta": 1e-3}),
    },
    models.RandomCluster: {"event": "being open", "example": lambda _: (" (q = 2)", {"p": 1e-3, "q": 2})},
    models.Coloring: {"build": _coloring, "example": lambda on: ("", {"num_colors": on.max_degree + 2})},
    models.MoveAhead1: {"build": _move_ahead, "other_axes": {"probabilities": ("item",)}},
    models.FactorGraph: {
        "build": _factor_graph,
        "other_axes": {name: (axis,) for name, axis in _FACTORS.items()},
        "parts": _parts_of_factor_graph,
        "format_version": 2,
    },
}


def _kind(model_type: type[Model]) -> tuple[str, Kind]:
    """With its name: MoveAhead1 is move-ahead-1."""
    fields: dict[str, Any] = {"build": model_type, **_EXTRAS.get(model_type, {})}
    return re.sub("(?<=[a-z])(?=[A-Z0-9])", "-", model_type.__name__).lower(), Kind(model_type, **fields)


KINDS = dict(_kind(model_type) for model_type in REGISTRY if not inspect.isabstract(model_type))
OF_UAI = ("spin-system", "factor-graph")  # what a UAI file holds
OF_TERMS = "ising"  # and a matrix or a QUBO


def model_named(word: str) -> str:
    """The model that a user's word stands for, in any case and with any joints."""

    def letters(name: str) -> str:
        return "".join(filter(str.isalnum, name.lower())).replace("colour", "color")

    for name in KINDS:
        if letters(name) == letters(word):
            return name
    raise InputError(f"unknown model {word!r}; {suggestion(word, KINDS)}")


def examples(graph: Graph) -> dict[str, Model]:
    """By title, a model of each kind that needs nothing but a graph."""
    found = {}
    for name, kind in KINDS.items():
        if kind.example:
            note, parameters = kind.example(graph)
            found[name + note] = kind.build(graph, **parameters)
    return found


def kind_of(model: Any) -> Kind:
    """For drawing, which needs no more of a user's own model than its declarations."""
    base = unwrapped(model).base
    if not (isinstance(base, Model) and base.site):
        raise InputError(f"expected a model, such as rrjax.Ising(...), got {type(model).__name__}")
    known = (kind for kind in KINDS.values() if isinstance(base, kind.model_type))
    return next(known, Kind(type(base), type(base)))


def taken_apart(model: Any) -> tuple[str, dict[str, Any], dict[int, int]]:
    """The name of a model's kind, the parameters that build it, and the values of its fixed nodes."""
    whole = unwrapped(model)
    model = whole.base
    name = next((name for name, kind in KINDS.items() if type(model) is kind.model_type), None)
    if name is None:
        raise InputError(
            f"a result holds one of the built-in models ({', '.join(KINDS)}), not a {type(model).__name__};"
            " keep the values and done of its samples with numpy.savez"
        )
    states = np.asarray(whole.fixed_states())
    nodes = np.flatnonzero(states >= 0)
    fixed = dict(zip(nodes.tolist(), model.site_values()[states[nodes]].tolist(), strict=True))
    parts = KINDS[name].parts(model)
    given = {key: parts[key] for key in KINDS[name].parameters if parts.get(key) is not None}
    return name, {key: _as_stored(value) for key, value in given.items()}, fixed


def _as_stored(value: Any) -> Any:
    array = np.asarray(value, np.int64 if np.asarray(value).dtype.kind == "i" else float)
    return array if array.ndim else array.item()


def caveat(description: Mapping[str, Any]) -> str | None:
    """What an earlier release got wrong in the run that has this description."""
    is_first = description["versions"]["rrjax"] in ("0.1.0", "unknown")  # the latter where not installed
    is_binary = is_first and "thresholds" in description["config"]
    # The points of a scan may be from two releases, and the energy would jump between them.
    shifted = ("log_partition", "exact_log_partition", *["energy"] * bool(description["scan"]))
    if is_binary and set(shifted) & set(description["statistics"]):
        return "rrjax 0.1.0 left a constant out of log Z and the energy of the 0/1 form of ising"
    return None
