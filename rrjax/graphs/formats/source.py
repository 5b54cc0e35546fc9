"""A file being read: its content, the user's options, and what there is to say about it."""

import dataclasses
import functools
import os
import re
import unicodedata
import warnings
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from rrjax._util import text
from rrjax.errors import InputError, RRJaxWarning
from rrjax.graphs.edge_lists import check_size

# A cell, or a line, of nothing but numbers with full-width digits. In a name such as 第１ they stay.
_WIDE_NUMBERS = re.compile(
    r'(?<![^\n\t,;|"])[-+.0-9 \u3000－＋．]*+[０-９][-+.\d \u3000－＋．eE]*+(?![^\n\t,;|"])'
)


@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords of `read` that the formats consult."""

    header: bool | None = None
    columns: str | Sequence[str | int] | None = None
    weight: str | None = None
    num_nodes: int | None = None
    index: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.header not in (None, False, True):
            raise InputError(f"header must be true or false, got {self.header!r}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', got {self.decimal!r}")
        mark = self.delimiter
        if mark is not None and not (isinstance(mark, str) and re.fullmatch(r'[^"\n\r\0]|\\t', mark)):
            raise InputError(f"delimiter must be one character, such as ';' or ' ', got {mark!r}")
        for name in ("weight", "encoding"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name} must be a name, got {getattr(self, name)!r}")


@dataclasses.dataclass(frozen=True)
class Listing:
    """Edges as a file lists them, before loops are dropped and repeats are merged."""

    pairs: np.ndarray
    labels: Sequence[Hashable]
    weights: np.ndarray | None = None


class Source:
    """One file. Errors made here carry its name, and `notes` collects what was decided about it."""

    def __init__(self, path: text.FilePath, options: Options) -> None:
        self.data = text.read_bytes(path)
        self.name = os.fspath(path)
        self.options = options
        self.notes: list[str] = []
        self.needs_diagonal = False  # a graph does not, so it may have gaps there
        self.decimal = options.decimal  # the decimal mark, once it is given or some number has shown it

    @functools.cached_property
    def text(self) -> str:
        """The decoded content, which ends with a line end. It takes the place of `data`."""
        data, self.data = self.data, b""
        declared = re.match(rb"""<\?xml[^>]*encoding=["'](?!(?i:utf))([\w.-]+)""", data[:200])
        encoding = self.options.encoding or (declared[1].decode() if declared else None)
        content = normalized(text.decode(data, self.name, encoding=encoding))
        return content if content.endswith("\n") else content + "\n"

    def lines(self, comments: tuple[str, ...] = ("#", "%")) -> Iterator[tuple[int, str]]:
        """The numbered, stripped lines that are not comments. Blank ones are included."""
        for number, match in enumerate(re.finditer(r".*\n", self.text), 1):
            line = match[0].strip()
            if not line.startswith(comments):
                yield number, line

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(f"{self._place(line)}: {message}")

    def warn(self, message: str, line: int | None = None) -> None:
        if message not in self.notes:
            self.notes.append(message)
            warnings.warn(f"{self._place(line)}: {message}", RRJaxWarning, stacklevel=2)

    def _place(self, line: int | None) -> str:
        return self.name if line is None else f"{self.name}, line {line}"

    def check_size(self, line: int | None, num_nodes: int, num_edges: int = 0) -> None:
        try:
            check_size(num_nodes, num_edges)
        except InputError as error:
            raise self.error(str(error), line) from None

    def chosen(self, count: int) -> int:
        """Which of the file's `count` graphs to read."""
        index = self.options.index
        if count == 0:
            raise self.error("the file holds no graph; check the file and its format (--format)")
        if (index is None and count > 1) or (index or 0) >= count:
            raise self.error(
                f"the file holds {count:,} graph(s); set index (--index) to a number from 0 to {count - 1}"
            )
        if count > 1:
            self.notes.append(f"graph {index} of {count:,} in the file, counted from 0")
        return index or 0


def normalized(content: str) -> str:
    """Makes labels that look the same equal: composes accents, and replaces special spaces and digits."""
    if content.isascii():
        return content
    content = content.replace("\u200b", "").replace("\xa0", " ").replace("\u202f", " ")
    if re.search("[０-９]", content):
        content = _WIDE_NUMBERS.sub(lambda cell: unicodedata.normalize("NFKC", cell[0]), content)
    return unicodedata.normalize("NFC", content)


def shown(cell: object) -> str:
    """A piece of a file, short enough for a one-line message."""
    content = " ".join(cell) if isinstance(cell, list) else str(cell)
    return repr(content if len(content) <= 40 else content[:37] + "...")
