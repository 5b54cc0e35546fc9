"""Formats that are not read as graphs, but that could pass for one. Each is refused by its name."""

import re
from typing import NamedTuple

from rrjax.graphs.formats.source import Source

_CONVERT = "save it as an edge list or GraphML"
_PAIRS = "list the pairs that interact as edges"
_WHOLE = "give it to the ising model as qubo (--qubo), which reads its entries 'i i' too"
_QUBO = r"p +qubo +\w"


class _Format(NamedTuple):
    name: str
    start: str  # how it begins, below any comments; empty if only the suffix tells
    suffixes: tuple[str, ...] = ()
    remedy: str = _CONVERT


_FORMATS = (
    _Format(
        "a UAI model", r"(?i:MARKOV|BAYES)\s+\d+\s", ("uai",), "use rrjax.read_uai or the spin-system model"
    ),
    _Format("a CNF formula", r"p +(w?cnf|sat\w*) +\d", ("cnf", "wcnf"), _PAIRS),
    _Format("a hypergraph", r"p +(hs|htd) +\d", ("hgr",), _PAIRS),
    _Format("a QUBO", _QUBO, (), _WHOLE),
    _Format("JSON", r'(\[\s*)?(\{\s*"[^"\n]*"\s*:|\[\s*\[)'),
    _Format("Graphviz DOT", r'(?i:(strict\s+)?(di)?graph)(\s+(\w+|"[^"\n]*"))?\s*\{'),
    _Format("GEXF", r"(<\?xml[^>]*>\s*)?<gexf\b"),
    _Format(
        "GWT spatial weights",
        r"0 +\d+ +[^\W\d]\S* +\S+ *\n\S+ +\S+ +[-+.\d]\S* *\n",
        (),
        "remove its first line, which leaves an edge list, and set num_nodes (--num-nodes)",
    ),
    _Format("UCINET DL", r"(?i:dl[\s,]+n[rcm]? *[= ] *\d)"),
    _Format("TSPLIB", r"(?i:NAME *:.*\n(.*\n){0,5}DIMENSION *:)"),
    _Format("SteinLib STP", r"33D32945 "),
    _Format("LEDA", r"LEDA\.GRAPH\s"),
    _Format("GDF", r"nodedef>"),
    _Format("Tulip TLP", r"\(tlp "),
    _Format("NetDraw VNA", r"(?i:\*(node|tie) data)"),
    _Format("digraph6", r">>digraph6<<|&[?-~]+\n"),
    _Format("TGF", "", ("tgf",)),
    _Format("LGL", "", ("lgl",)),
)
_COMMENTS = re.compile(r"(?:\s+|(?:[#%]|//|c(?=\s)).*|/\*(?s:.*?)\*/)*+")


def _top(source: Source) -> tuple[str, str]:
    """The comments with which a file begins, and the start of what follows."""
    top = source.text[: 2**16]
    comments = _COMMENTS.match(top)
    start = comments.end() if comments else 0
    return top[:start], top[start:]


def is_qubo(source: Source) -> bool:
    """Whether the file has the format of D-Wave's qbsolv."""
    return re.match(_QUBO.replace(" ", r"[ \t]"), _top(source)[1], re.IGNORECASE) is not None


def vartype(source: Source) -> str | None:
    """ "BINARY" or "SPIN", for a file of qbsolv or dimod."""
    found = re.search(r"(?i)# *vartype *[=:] *(SPIN|BINARY)", _top(source)[0])
    return found[1].upper() if found else "BINARY" if is_qubo(source) else None


def refuse_foreign(source: Source, suffix: str) -> None:
    body = _top(source)[1]
    for format in _FORMATS:
        if suffix in format.suffixes or (format.start and re.match(format.start, body)):
            raise source.error(f"this is {format.name}, which is not read as a graph; {format.remedy}")
    if vartype(source):
        source.warn(f"this is a dimod model, of which a graph holds only the pairs; {_WHOLE}")
