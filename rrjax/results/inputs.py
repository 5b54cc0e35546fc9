"""Reads the graph, the parameters and the evidence that a config names."""

import contextlib
import difflib
import os
import re
import warnings
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from rrjax import graphs
from rrjax._util.checks import suggestion
from rrjax._util.text import flag_prefix
from rrjax.errors import InputError, RRJaxWarning
from rrjax.graphs import Graph
from rrjax.graphs.families import FAMILIES, build
from rrjax.graphs.formats.source import normalized
from rrjax.graphs.formats.terms import read_terms
from rrjax.graphs.reading import Report, read_with_report
from rrjax.graphs.values import read_some_nodes
from rrjax.models.forms import Form
from rrjax.models.uai import read_uai
from rrjax.results import options
from rrjax.results.config import names_family
from rrjax.results.kinds import KINDS, OF_TERMS, OF_UAI, model_named, taken_apart
from rrjax.results.options import OPTIONS, PARAMETERS, Config, called
from rrjax.results.problem import Problem

_TERMS = ("matrix", "qubo")  # the keys of a file that holds the graph and the terms of an Ising model


def settled(config: Config) -> Config:
    """`config` with its model's name in full, and with what `graph.file` names under its proper key."""
    config, file = dict(config), config.get("graph.file")
    if "model" in config:
        config["model"] = model_named(config["model"])
    if file is not None and names_family(file) and not os.path.isfile(file):
        config.setdefault("graph.family", config.pop("graph.file").lower())
    elif file is not None and re.search(r"\.uai(\.\w+)?$", file.lower()) and "uai" not in config:
        config["uai"] = config.pop("graph.file")
    return config


def files_of(config: Config) -> list[str]:
    """The files that a run reads."""
    tables = [config.get(option.key) for option in PARAMETERS]
    named = [str(value["file"]) for value in tables if isinstance(value, dict) and "file" in value]
    others = (config.get(key) for key in ("graph.file", "uai", "evidence", "condition", *_TERMS))
    return named + [file for file in others if isinstance(file, str)]


def read_problem(config: Config, graph: Graph | None = None) -> Problem:
    """A `graph` that is given takes the place of the config's."""
    if "model" not in config:
        raise InputError(f'the config names no model; add model = "..." with one of {", ".join(KINDS)}')
    kind = config["model"]
    given = {option.key: config[option.key] for option in PARAMETERS if option.key in config}
    _check_names(config, list(given), has_graph=graph is not None)
    if "uai" in config:
        model = read_uai(config["uai"], evidence=config.get("evidence"))
        kind, tables, _ = taken_apart(model)  # the file decides, whichever of the two the config names
        return Problem(kind, model.graph, tables, _fixed(config, model.graph))
    parameters: dict[str, Any] = {}
    items = None
    if config.keys() & _TERMS:
        graph, parameters = _read_terms(config)
    elif graph is None and KINDS[kind].has_graph:
        graph = read_graph(config)[0]
    for name, value in given.items():
        if isinstance(value, dict):
            parameters[name], items = _from_file(name, value, config, graph)
        else:
            parameters[name] = _spelled_out(name, value, graph, KINDS[kind].axes.get(name))
    return Problem(kind, graph, parameters, _fixed(config, graph), items)


def warn_of_unused_weights(problem: Problem, config: Config) -> None:
    """A spin glass whose couplings are forgotten is a ferromagnet, and nothing in its samples says so."""
    weights = None if problem.graph is None else problem.graph.weights
    named = {*config, config.get("scan.parameter")}
    if "coupling" not in KINDS[problem.kind].axes or named & {"coupling", "weights", *_TERMS}:
        return
    if weights is not None and (weights != 1).any():
        message = (
            f"the graph's weights are not used, and every coupling is 1; set {called('coupling')} to"
            " graph.weights or -graph.weights to use them, or to 1"
        )
        warnings.warn(message, RRJaxWarning, stacklevel=2)


def _check_names(config: Config, given: list[str], *, has_graph: bool) -> None:
    """Refuses what the model lacks or would ignore, before any file is read."""
    kind, scanned = config["model"], config.get("scan.parameter")
    known = KINDS[kind].parameters
    graph_keys = [key for key in config if key.startswith("graph.")] + ["graph.file"] * has_graph
    if scanned in given:
        raise InputError(f"{scanned} is both set and scanned; leave one out")
    given = given if scanned is None else [*given, scanned]
    for name in given:
        if name not in known:
            of_graph = name == "p" and "graph.family" in config
            remedy = f"for the graph's, set {called('graph.p')}" if of_graph else suggestion(name, known)
            raise InputError(f"{kind} has no parameter {name!r}; {options.instead_of(name) or remedy}")
    if terms := [key for key in _TERMS if key in config]:
        if kind != OF_TERMS:
            raise InputError(f"{called(terms[0])} holds an Ising model; use it with {OF_TERMS}, not {kind}")
        free = ("beta", "field", "offset") if terms == ["matrix"] else ("beta",)
        others = [key for key in graph_keys if key == "graph.file" or key in _of_family(config)]
        if clashes := [*terms[1:], *others, *(name for name in given if name not in free)]:
            raise InputError(
                f"{called(terms[0])} holds the graph and its terms; leave {called(clashes[0])} out"
            )
    if "uai" in config:
        if kind not in OF_UAI:
            raise InputError(f"a UAI file holds a whole model; use it with {' or '.join(OF_UAI)}, not {kind}")
        if given or graph_keys:
            raise InputError(
                f"a UAI file holds the graph and the weights; leave {(given + graph_keys)[0]} out"
            )
        return
    if kind == OF_UAI[1]:
        raise InputError(f"{kind} needs a UAI file; set {called('uai')}")
    if "evidence" in config:
        raise InputError(f"evidence goes with a UAI file; to fix nodes of {kind}, set {called('condition')}")
    if not KINDS[kind].has_graph and graph_keys:
        raise InputError(f"{kind} has no graph; leave {called(graph_keys[0])} out")
    for name, needed in known.items():
        if needed and name not in given:
            raise InputError(f"{kind} needs {called(name)}" + (", or a UAI file" * (kind in OF_UAI)))
    has_file = isinstance(config.get("condition"), str) or any(isinstance(config.get(k), dict) for k in given)
    if (unused := options.table(config, "values")) and not has_file:
        raise InputError(
            f"{called('values.' + next(iter(unused)))} is for a file of parameters; there is none"
        )


def read_graph(config: Config) -> tuple[Graph, Report]:
    arguments = options.table(config, "graph")
    if ("file" in arguments) == ("family" in arguments):
        raise InputError(
            "give one graph: a file (--graph FILE, or file under [graph]) or a family (--graph grid --shape"
            " 32x32, or family under [graph])"
        )
    if "family" in arguments:
        family = arguments.pop("family")
        return build(family, arguments), Report(family, ())
    file, of_family = arguments.pop("file"), _of_family(config)
    if not os.path.exists(os.path.expanduser(file)):
        word = options.key_of(file)
        if of_family or difflib.get_close_matches(word, FAMILIES):
            raise InputError(f"{file}: no such file or family of graphs; {suggestion(word, FAMILIES)}")
    if of_family:
        raise InputError(
            f"{called(of_family[0])} is for a family, not the file {file}; leave it out,"
            f" or name one of {', '.join(FAMILIES)}"
        )
    return read_with_report(file, **arguments)


def _of_family(config: Config) -> list[str]:
    return [key for key in config if OPTIONS[key] in options.GRAPH_FAMILY]


def _read_terms(config: Config) -> tuple[Graph, dict[str, Any]]:
    """The graph and the parameters in the file of `matrix` or `qubo`."""
    is_qubo, arguments = "qubo" in config, options.table(config, "graph")
    file, rule = config["qubo" if is_qubo else "matrix"], arguments.pop("duplicates", None)
    listing, declared = read_terms(file, added=is_qubo, **arguments)
    if declared and not is_qubo:
        raise InputError(
            f"{file} holds an energy, in which the signs are reversed; give it as {called('qubo')}"
        )
    try:
        rule = rule or ("sum" if is_qubo else "error")
        graph, pairs, diagonal = Form.of_entries(listing.pairs, listing.weights, listing.labels, rule)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    if is_qubo and declared != "SPIN":
        return graph, {"weights": -pairs, "thresholds": -diagonal}
    sign, named = -1 if is_qubo else 1, {*config, config.get("scan.parameter")}
    if diagonal.any() and "field" in named:
        raise InputError(
            f"{file} has the fields on its diagonal; leave {called('field')} out, or make that 0"
        )
    terms = {"beta": 1.0, "coupling": sign * pairs, "field": sign * diagonal}
    return graph, {name: value for name, value in terms.items() if name not in named}


def _spelled_out(name: str, value: Any, graph: Graph | None, axes: tuple[str, ...] | None) -> Any:
    if isinstance(value, str):
        if axes != ("edge",):
            raise InputError(f"{name} is not one number for each edge, so it cannot be the graph's weights")
        if graph is None or graph.weights is None:
            raise InputError(f"{name} asks for the graph's weights, but it has none; give a number or a file")
        return -graph.weights if value.startswith("-") else graph.weights
    try:
        return np.array(value, np.float64) if isinstance(value, list) else value
    except ValueError:
        raise InputError(
            f"the rows of {name} differ in length; give each the same number of values"
        ) from None


def _from_file(
    name: str, source: dict[str, Any], config: Config, graph: Graph | None
) -> tuple[np.ndarray, Sequence[Hashable] | None]:
    """A parameter from a file, and the labels of its items if it is a list."""
    if not (axes := KINDS[config["model"]].axes.get(name)):
        raise InputError(f"{name} is one number for {config['model']}, so it cannot come from a file")
    readers = {option.key.partition(".")[2]: option for option in options.VALUE_FILES}
    readers["file"] = OPTIONS["graph.file"]
    for key in source:
        if key not in readers:
            raise InputError(f"unknown key '{name}.{key}'; {suggestion(key, readers)}")
    if "file" not in source:
        raise InputError(f'{name} is a table, so it must name a file: {{ file = "values.csv" }}')
    keywords = options.table(config, "values")
    keywords |= {key: readers[key].checked(value, f"{name}.{key}") for key, value in source.items()}
    file = keywords.pop("file")
    own = os.path.realpath(file) == os.path.realpath(config.get("graph.file", "")) and not keywords
    if own and axes == ("edge",) and graph is not None and graph.weights is not None:
        return graph.weights, None  # whatever its format, and with the options that the graph was read with
    with _reading_values(file, f"{name} must be a number, a list or a file"):
        if axes[0] not in ("node", "edge") or graph is None:
            keywords.pop("match", None)  # the file's own rows are the items
            return graphs.read_vector(file, **keywords)
        read = graphs.read_node_values if axes[0] == "node" else graphs.read_edge_values
        values = read(file, graph, **keywords)
    if values.ndim == 1 and axes == ("node", "state"):
        raise InputError(f"{file}: {name} needs a column for each state, but only one was read")
    if len(axes) == 3 and values.ndim == 2 and (k := int(values.shape[1] ** 0.5)) ** 2 == values.shape[1]:
        values = values.reshape(-1, k, k)
    return values, None


@contextlib.contextmanager
def _reading_values(file: str, expected: str) -> Iterator[None]:
    """Has the readers name --values-header and the like, since --header is about the graph."""
    if not os.path.exists(os.path.expanduser(file)):
        raise InputError(f"{expected}, and there is no file {file}")
    before = flag_prefix.set("--values-")
    try:
        yield
    finally:
        flag_prefix.reset(before)


def _fixed(config: Config, graph: Graph | None) -> dict[int, int]:
    if not config.get("condition"):
        return {}
    if graph is None or KINDS[config["model"]].site != "node":
        raise InputError(f"{config['model']} has no value at each node, so it takes no condition")
    if isinstance(file := config["condition"], str):
        with _reading_values(file, "condition must be like a=1,b=0 or a file"):
            return read_some_nodes(file, graph, **options.table(config, "values"))
    index = {normalized(str(label)): i for i, label in enumerate(graph.labels)}
    for label in config["condition"]:
        if normalized(label) not in index:
            examples = ", ".join(repr(str(known)) for known in graph.labels[:3])
            raise InputError(
                f"condition names the node {label!r}, but the graph's labels are like {examples}"
            )
    return dict(sorted((index[normalized(label)], value) for label, value in config["condition"].items()))
