"""Every setting, once: its key in a config, its flag, and how its value is read."""

import contextlib
import dataclasses
import re
import tomllib
from collections.abc import Callable
from typing import Any

from rrjax.errors import InputError
from rrjax.results.kinds import KINDS, OF_UAI
from rrjax.samplers.elimination.memory import as_bytes

# Settings by key, with "graph.file" for the key `file` of the table [graph]. Absent means the default.
Config = dict[str, Any]

_NUMBER = r"[-+]?(\d[\d_]*\.?\d*([eE][-+]?\d+)?|\.\d+([eE][-+]?\d+)?|nan|inf)"


class Expected(Exception):
    """A value is not of the kind that the message names."""


def literal(value: Any) -> Any:
    """The number, list or table that a text spells. Any other value is returned as it is."""
    if not isinstance(value, str):
        return value
    spelled = value.strip().replace("\N{MINUS SIGN}", "-")
    if re.fullmatch(_NUMBER, spelled, re.IGNORECASE):
        with contextlib.suppress(ValueError):
            return int(spelled) if re.fullmatch(r"[-+]?[\d_]+", spelled) else float(spelled)
    if re.fullmatch(rf"{_NUMBER}(\s*,\s*{_NUMBER})+", spelled):
        return [literal(part) for part in spelled.split(",")]
    if spelled.startswith(("[", "{")):
        with contextlib.suppress(tomllib.TOMLDecodeError, RecursionError):
            return tomllib.loads(f"value = {spelled}")["value"]
    return value


def real(value: Any) -> float:
    value = literal(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or 1e308 < abs(value) < float("inf"):
        raise Expected("a number, such as 0.3")
    return float(value)


def whole(value: Any) -> int:
    value = literal(value)
    if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
        return int(value)  # 1e6
    if isinstance(value, bool) or not isinstance(value, int):
        raise Expected("a whole number")
    return value


def switch(value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "false", "yes", "no"):
        raise Expected("true or false")
    return word in ("true", "yes")


def text(value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise Expected("a text in quotes")
    return value


def name(value: Any) -> str:
    return text(value).strip().lower()


def path(value: Any) -> str:
    if re.search(r"[\x00-\x1f]", text(value)):
        raise Expected("a path; write it with / or in 'single quotes', since \"\\\" starts an escape")
    return value


def _each(read: Callable[[Any], Any]) -> Callable[[Any], list[Any]]:
    def read_list(value: Any) -> list[Any]:
        value = literal(value)
        value = value.split(",") if isinstance(value, str) else value
        return [read(item) for item in (value if isinstance(value, list) else [value])]

    return read_list


def _shape(value: Any) -> list[int]:
    return _each(whole)(re.sub("[xX×]", ",", value) if isinstance(value, str) else value)


def _periodic(value: Any) -> bool | list[bool]:
    flags = _each(switch)(value)
    return flags[0] if len(flags) == 1 else flags


def _column(value: Any) -> Any:
    """One or more columns, each by name or position."""
    columns = _each(lambda cell: literal(cell.strip()) if isinstance(cell, str) else cell)(value)
    if not columns or not all(type(column) in (str, int) for column in columns):
        raise Expected("the name of a column or its position from 0, or a list of such")
    return columns[0] if len(columns) == 1 else columns


def _numbers(value: Any) -> Any:
    return [_numbers(item) for item in value] if isinstance(value, list) else real(value)


def _values(value: Any) -> Any:
    """A number, nested lists of them, the graph's weights, or a table that names a file."""
    value = literal(value)
    if isinstance(value, str):
        weights = re.fullmatch(r"\+?(-?)(graph\.)?weights", value.strip().lower())
        return f"{weights[1]}graph.weights" if weights else {"file": path(value)}
    if isinstance(value, dict):
        return {key_of(key): item for key, item in value.items()}
    try:
        return _numbers(value)
    except Expected:
        raise Expected('a number, a list of numbers, a file name or "graph.weights"') from None


def _condition(value: Any) -> dict[str, int] | str:
    """The values by label, or the name of a file that holds them."""
    value = literal(value)
    if isinstance(value, str) and ("=" not in value or re.search(r"\.[A-Za-z]\w*$", value)):
        return path(value)
    if isinstance(value, str):
        pairs = [pair.rpartition("=") for pair in value.split(",")]
        value = {label.strip(): state for label, _, state in pairs}
        if len(value) < len(pairs):
            raise Expected("a value for each node only once")
    with contextlib.suppress(Expected):
        if isinstance(value, dict) and all(value):
            return {label: whole(state) for label, state in value.items()}
    raise Expected("nodes with whole values, such as a=1,b=0, or a file")


def _size(value: Any) -> int:
    try:
        return as_bytes("a size", value)
    except InputError:
        raise Expected("a number of bytes or a size such as 4GB") from None


def _shard(value: Any) -> list[int]:
    parts = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", str(value))
    if not parts or int(parts[1]) >= int(parts[2]):
        raise Expected("I/N with I from 0 to N - 1, such as 0/4")
    return [int(parts[1]), int(parts[2])]


def key_of(word: str) -> str:
    """A key as the table below spells it."""
    return re.sub("[- ]", "_", word.strip().lower())


@dataclasses.dataclass(frozen=True)
class Option:
    """A setting. Its flag is the last part of its key, unless `spelled` says otherwise."""

    key: str
    read: Callable[[Any], Any]
    help: str
    spelled: str = ""

    @property
    def flag(self) -> str:
        return "--" + (self.spelled or self.key.rpartition(".")[2].replace("_", "-"))

    @property
    def is_switch(self) -> bool:
        return self.read in (switch, _periodic)

    def checked(self, value: Any, called: str) -> Any:
        try:
            return self.read(value)
        except Expected as expected:
            raise InputError(f"{called} must be {expected}, got {value!r:.60}") from None


# For the help. A parameter that is missing here gets its flag all the same.
_MEANINGS = {
    "fugacity": "the weight of an occupied node",
    "beta": "the inverse temperature",
    "coupling": "J (default 1)",
    "field": "h (default 0)",
    "offset": "a constant in the exponent, which changes no sample",
    "weights": "the edge weights of the 0/1 form, in place of coupling",
    "thresholds": "the thresholds of the 0/1 form, in place of field",
    "num_colors": "the number of colours",
    "allowed": "1 or 0 for each node and colour",
    "p": "the weight of an open edge",
    "q": "the weight of a component",
    "probabilities": "the access probability of each item",
    "log_probabilities": "their logarithms instead",
    "num_items": "the length of a list with geometric probabilities",
    "ratio": "the ratio of each of those to the one before",
    "node_weights": "the weight of each state",
    "edge_weights": "the weight of each pair of states",
}


def _parameter(key: str) -> Option:
    """An array if a model declares axes for it, a count if it is named as one, and else a real number."""
    kinds = {name: kind for name, kind in KINDS.items() if key in kind.parameters}
    is_array = any(kind.axes.get(key) for kind in kinds.values())
    read = _values if is_array else whole if key.startswith("num_") else real
    return Option(key, read, f"{', '.join(kinds)}: {_MEANINGS.get(key, key.replace('_', ' '))}")


_DECLARED = [key for name, kind in KINDS.items() if name != OF_UAI[1] for key in kind.parameters]
PARAMETERS = tuple(map(_parameter, dict.fromkeys([*_MEANINGS, *_DECLARED])))
MODEL = (
    Option("uai", path, "spin-system, factor-graph: a UAI file, in place of the graph and the weights"),
    Option("evidence", path, "spin-system, factor-graph: an evidence file for it"),
    Option("matrix", path, "ising: a file with J, and h on its diagonal, in place of the graph"),
    Option("qubo", path, "ising: a QUBO or dimod file, in place of the graph and the terms"),
    Option("condition", _condition, "nodes to fix, by label: a=1,b=0, or a file of labels and values"),
)
GRAPH_FILE = (
    Option("graph.file", path, "a graph file, or the name of a family such as grid", "graph"),
    Option("graph.format", name, "the file's format (default: detected)"),
    Option("graph.duplicates", name, "for a pair with two weights: error, first, last, min, max, mean, sum"),
    Option("graph.header", switch, "whether the first row is a header"),
    Option("graph.columns", _column, "the columns with the two ends and any weight"),
    Option("graph.weight", text, "the column or attribute with the weights"),
    Option("graph.num_nodes", whole, "the number of nodes, of an edge list or a family"),
    Option("graph.index", whole, "which graph of a file with several, from 0"),
    Option("graph.delimiter", text, "the character between cells"),
    Option("graph.decimal", text, "the decimal mark"),
    Option("graph.encoding", text, "the encoding, if not UTF-8 or UTF-16"),
)
GRAPH_FAMILY = (
    Option("graph.family", name, "grid, triangular, honeycomb, path, cycle, star, complete, tree, ..."),
    Option("graph.shape", _shape, "the sides of a lattice: 32x32"),
    Option("graph.periodic", _periodic, "whether the lattice wraps round"),
    Option("graph.branching", whole, "tree: the children of each node"),
    Option("graph.depth", whole, "tree: the levels below the root"),
    Option("graph.degree", whole, "random-regular: the neighbours of each node"),
    Option("graph.p", real, "erdos-renyi: the probability of each edge", "graph-p"),
    Option("graph.mean_degree", real, "erdos-renyi: the mean degree instead"),
    Option("graph.seed", whole, "the seed of a random graph (default 0)", "graph-seed"),
)
VALUE_FILES = (
    Option("values.column", _column, "the column or columns to take"),
    Option("values.label_column", _column, "the column that names the nodes, or the two that name the edges"),
    Option("values.match", name, "match rows to nodes or edges by label or by order"),
    Option("values.header", switch, "whether the first row is a header", "values-header"),
    Option("values.delimiter", text, "the character between cells", "values-delimiter"),
    Option("values.decimal", text, "the decimal mark", "values-decimal"),
    Option("values.encoding", text, "the encoding, if not UTF-8 or UTF-16", "values-encoding"),
)
RUN = (
    Option("num_samples", whole, "how many samples, at each point of a scan (default 1000)"),
    Option("seed", whole, "from 0 to 2^64 - 1 (default 0)"),
    Option("method", name, "the algorithm (default auto)"),
    Option("max_steps", whole, "the steps that a sample may take; slower ones are left unfinished"),
    Option("statistics", _each(name), "what to estimate: energy,marginals,log_partition,..."),
    Option("target_stderr", real, "draw until the standard errors are about this small"),
    Option("keep_samples", switch, "whether the result holds the samples as well as the statistics"),
    Option("rows_per_chunk", whole, "the samples that are written at a time"),
    Option("x64", switch, "compute in double precision"),
)
SCAN = (  # the flag --scan sets these
    Option("scan.parameter", lambda value: key_of(text(value)), "the parameter to scan"),
    Option("scan.values", _each(real), "its values"),
    Option("scan.start", real, "or the first of evenly spaced values"),
    Option("scan.stop", real, "the last"),
    Option("scan.num", whole, "and their number"),
)
# These change where and how fast a result is made, and never the result.
MACHINE = (
    Option("out", path, "the result: a .npz or .csv file, or a .zarr store, which can resume"),
    Option("shard", _shard, "I/N: do part I of N, counted from 0, of a .zarr store"),
    Option("platform", name, "cpu, gpu or tpu (default: the best present)"),
    Option("num_devices", whole, "the CPU cores to use (default: all)"),
    Option("chunk_size", whole, "the samples that a device works on at a time"),
    Option("elimination_memory", _size, "the memory that elimination may use: 4GB (default: half of all)"),
)
HOSTS = (
    Option("distributed.enabled", switch, "whether to join the other tasks of a Slurm step", "distributed"),
    Option("distributed.coordinator", text, "HOST:PORT of process 0"),
    Option("distributed.num_processes", whole, "how many processes share the run"),
    Option("distributed.process_id", whole, "which of them this is, from 0"),
    Option("distributed.bind_address", text, "where process 0 listens (default: the coordinator address)"),
    Option("distributed.local_devices", _each(whole), "the GPUs of this process"),
    Option("distributed.timeout", whole, "seconds to wait for the others to start (default 300)"),
)

GROUPS = {
    "model": (*PARAMETERS, *MODEL),
    "graph from a file": GRAPH_FILE,
    "graph from a family": GRAPH_FAMILY,
    "files of parameters": VALUE_FILES,
    "run": RUN,
    "output and machine": MACHINE,
    "several hosts": HOSTS,
}
OPTIONS = {
    option.key: option
    for group in ([Option("model", name, "the model")], *GROUPS.values(), SCAN)
    for option in group
}


def table(config: Config, title: str) -> dict[str, Any]:
    """The settings of one table, by their keys within it."""
    return {key.partition(".")[2]: value for key, value in config.items() if key.startswith(f"{title}.")}


def instead_of(word: str) -> str | None:
    """The remedy for a name that other programs use, and whose spelling suggests nothing."""
    if key_of(word) in ("temperature", "temp", "t", "kt", "inverse_temperature"):
        return f"give the inverse temperature, {called('beta')}, which is 1 / temperature"
    return None


def called(key: str) -> str:
    """A setting as an error names it, for the readers of configs and of flags alike."""
    return f"{key} ({'--scan' if key.startswith('scan.') else OPTIONS[key].flag})"
