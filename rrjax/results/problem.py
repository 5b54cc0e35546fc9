"""A model with all its inputs read: what a result stores so that it needs no other file."""

import dataclasses
import hashlib
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from rrjax.errors import EntryError, InputError
from rrjax.graphs import Graph
from rrjax.models import Model
from rrjax.models.conditioned import condition, unwrapped
from rrjax.results.kinds import KINDS, taken_apart


class Variable(NamedTuple):
    """An array with a name for each axis."""

    dims: tuple[str, ...]
    data: np.ndarray


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model by name, with its inputs.

    Attributes:
        graph: None for a list.
        parameters: Numbers and arrays. One that is scanned is missing.
        fixed: The value of each node that is conditioned on, by index.
        items: The labels of a list's items, if it has any.
    """

    kind: str
    graph: Graph | None
    parameters: Mapping[str, Any]
    fixed: Mapping[int, int] = dataclasses.field(default_factory=dict)
    items: Sequence[Hashable] | None = None

    @classmethod
    def of(cls, model: Any) -> Self:
        """The inverse of `model`, which it checks, so that no result gives back another law."""
        kind, parameters, fixed = taken_apart(model)
        problem = cls(kind, model.graph if KINDS[kind].has_graph else None, parameters, fixed)
        if len(set(_label_array(problem.labels).tolist())) < len(problem.labels):
            raise InputError("labels are stored as text, and two of this graph's read alike; rename one")
        ours, theirs = (jax.tree.leaves(unwrapped(one).base) for one in (problem.model(), model))
        if len(ours) != len(theirs) or not all(map(_is_close, ours, theirs)):
            raise InputError(
                f"a result cannot hold all of {model!r:.80}; keep the values and done of its samples with"
                " numpy.savez"
            )
        return dataclasses.replace(problem, graph=problem.graph and jax.tree.map(np.asarray, problem.graph))

    def model(self, **changed: Any) -> Model:
        graph = [] if self.graph is None else [self.graph]
        try:
            model = KINDS[self.kind].build(*graph, **{**self.parameters, **changed})
            return condition(model, self.fixed) if self.fixed else model
        except EntryError as error:  # it counts from 0, and the author of a config knows only labels
            if error.nodes:
                raise InputError(error.naming(repr(self.labels[node]) for node in error.nodes)) from None
            if error.index and error.parameter and error.parameter in KINDS[self.kind].axes:
                axis = self._axes(error.parameter, len(error.index))[0]
                if axis in ("node", "edge", "item"):
                    label = self.labels_along(axis, 0)[error.index[0]]
                    raise InputError(f"{error.template} for {axis} {label!r}") from None
            raise

    def _axes(self, name: str, ndim: int) -> tuple[str, ...]:
        return KINDS[self.kind].axes[name][-ndim:]

    @property
    def format_version(self) -> int:
        """The earliest whose readers can all rebuild this model. Those of version 1 may know no offset."""
        return 2 if "offset" in self.parameters else KINDS[self.kind].format_version

    @property
    def site(self) -> str:
        """What each entry of a sample belongs to."""
        return KINDS[self.kind].site

    @property
    def labels(self) -> Sequence[Hashable]:
        """Of the nodes, or of a list's items."""
        if self.graph is not None:
            return self.graph.labels
        lengths = [len(value) for value in self.parameters.values() if np.ndim(value)]
        return self.items or range(self.parameters.get("num_items", sum(lengths)))

    def labels_along(self, axis: str, length: int) -> Sequence[Hashable]:
        """A name for each index of a named axis."""
        labels = self.labels
        if axis == "edge" and self.graph is not None:
            return [f"{labels[u]} - {labels[v]}" for u, v in self.graph.edges.tolist()]
        if axis == "state":
            return KINDS[self.kind].states(length, self.parameters)
        return labels if axis in ("node", "item") else range(length)

    def axes_of_statistic(self, name: str) -> tuple[str, ...]:
        if name in ("marginals", "exact_marginals"):
            return self.site, "item" if self.graph is None else "state"
        return ("edge",) if name == "edge_correlations" else ()

    def scalars(self) -> dict[str, Any]:
        return {name: value for name, value in self.parameters.items() if not np.ndim(value)}

    def variables(self) -> dict[str, Variable]:
        """Everything but `kind` and `scalars`, as arrays."""
        found = {"labels": Variable(("item" if self.graph is None else "node",), _label_array(self.labels))}
        if self.graph is not None:
            found["edges"] = Variable(("edge", "end"), self.graph.edges)
            if self.graph.weights is not None:
                found["graph_weights"] = Variable(("edge",), self.graph.weights)
        for name, value in self.parameters.items():
            if np.ndim(value):
                found[f"parameter_{name}"] = Variable(self._axes(name, value.ndim), value)
        if self.fixed:
            nodes, values = np.array(sorted(self.fixed.items()), np.int64).T
            found["fixed_nodes"] = Variable(("fixed",), nodes)
            found["fixed_values"] = Variable(("fixed",), values)
        return found

    def digest(self) -> str:
        """A hash of `variables`."""
        digest = hashlib.sha256()
        for name, (_, data) in sorted(self.variables().items()):
            digest.update(f"{name} {data.dtype.str} {data.shape}".encode())
            digest.update(np.ascontiguousarray(data).reshape(-1).view(np.uint8).data)
        return digest.hexdigest()

    @classmethod
    def restored(cls, kind: str, scalars: Mapping[str, Any], arrays: Mapping[str, Any]) -> Self:
        """The inverse of `scalars` and `variables`."""

        def read(name: str) -> Any:
            return arrays[name][...] if name in arrays else None

        labels, graph = read("labels").tolist(), None
        if "edges" in arrays:
            graph = Graph.from_edges(read("edges"), weights=read("graph_weights"), labels=labels)
        stored = {
            name: read(f"parameter_{name}") for name in KINDS[kind].axes if f"parameter_{name}" in arrays
        }
        fixed = {}
        if "fixed_nodes" in arrays:
            fixed = dict(zip(read("fixed_nodes").tolist(), read("fixed_values").tolist(), strict=True))
        return cls(kind, graph, {**scalars, **stored}, fixed, labels if graph is None else None)


def with_coordinates(problem: Problem, variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """`variables` as xarray wants them: the labels along an axis go under the name of the axis."""
    found = dict(variables)
    labels = found.pop("labels")
    found[labels.dims[0]] = labels
    measured = [variable for name, variable in found.items() if f"{name}_stderr" in found]
    lengths = {axis: n for dims, data in measured for axis, n in zip(dims, data.shape, strict=True)}
    for axis in sorted({"state", "edge"} & {*lengths, problem.site}):
        found[axis] = Variable((axis,), np.array(problem.labels_along(axis, lengths.get(axis, 0))))
    return found


def _is_close(ours: Any, theirs: Any) -> bool:
    return np.shape(ours) == np.shape(theirs) and np.allclose(ours, theirs, rtol=1e-6, atol=1e-6)


def _label_array(labels: Sequence[Hashable]) -> np.ndarray:
    if isinstance(labels, range):
        return np.arange(labels.start, labels.stop, labels.step, dtype=np.int64)
    if all(isinstance(label, numbers.Integral) and abs(int(label)) < 2**63 for label in labels):
        return np.array(labels, np.int64)
    return np.array([str(label) for label in labels], str)
