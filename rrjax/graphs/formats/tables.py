"""Finds the layout of a table in a text file: its delimiter, any title, and what its columns are called."""

import collections
import contextlib
import dataclasses
import itertools
import re
from collections.abc import Sequence

import numpy as np

from rrjax._util.checks import suggestion
from rrjax.errors import InputError
from rrjax.graphs.formats.fields import is_count, is_number, is_serial, whole
from rrjax.graphs.formats.rows import FAILED_FORMULAS, Row, Splitter
from rrjax.graphs.formats.source import Source, shown

Column = str | int | Sequence[str | int] | None

SAMPLE_SIZE = 60  # rows from which the layout is judged

_MAX_TITLE = 10  # rows
# Not what stands in a damaged cell or a row of units: "n/a", "#REF!", "about 7", "-", "(km)".
_COLUMN_NAME = re.compile(r"(?i)(?!(n/?a|null|none)$)[^\W\d](?!.* [-+]?[\d.,]+$).*")
# The header of `numpy.savetxt`, above nothing but numbers, after another program has quoted every cell.
_QUOTED_COMMENT = re.compile(r'"(# [^"\n]*)"([,;\t ]"[^"\n]*")*\n[-+.,;"\deE\s]+')
_END_NAMES = (
    "source|src|from|origin|start|tail|parent|sender|ego|u|i",
    "target|tgt|dst|dest|destination|to|end|head|child|receiver|recipient|alter|neighbou?r|sink|v|j",
)
_END_PATTERNS = [
    re.compile(rf"(node|vertex|id)?({names})(node|vertex)?(id|name|label|index)?") for names in _END_NAMES
]
_FIRST_OF_TWO = re.compile("(node|vertex|site|id|spin|name|gene|protein)([1aiu])")
_SECONDS = {"1": "2", "a": "b", "i": "j", "u": "v"}


@dataclasses.dataclass(frozen=True)
class Table:
    """The top of a table.

    Attributes:
        splitter: Reads its rows.
        head: Its first rows, below any title. The first of them may be a header.
        preamble: The text above them.
        titled: Whether that text holds a title, and not just comments.
    """

    splitter: Splitter
    head: list[Row]
    preamble: str
    titled: bool

    @property
    def source(self) -> Source:
        return self.splitter.source

    def commented_names(self) -> list[str] | None:
        """The header in the comment just above the rows, where `numpy.savetxt` puts it."""
        comment = self.preamble.rstrip().rpartition("\n")[2].strip()
        names = self.splitter.split(comment.lstrip("#% ") + "\n") if comment.startswith(("#", "%")) else None
        return names if names and self.head and len(names) == len(self.head[0].cells) else None


def find_table(source: Source) -> Table:
    """Looks at the top of the file."""
    if quoted := _QUOTED_COMMENT.fullmatch(source.text, 0, 2**16):
        source.text = quoted[1] + source.text[quoted.end(1) + 1 :]
    declared = re.match(r'"?sep=(.)"?\n', source.text, re.IGNORECASE)
    start, line = (declared.end(), 2) if declared else (0, 1)
    given = source.options.delimiter or (declared[1] if declared else None)
    if given is None:
        splitter = max((Splitter(source, mark) for mark in ("\t", ";", ",", "|", None)), key=_fitness)
    else:
        splitter = Splitter(source, {" ": None, "\\t": "\t"}.get(given, given))
    rows = list(itertools.islice(splitter.rows(start, line), SAMPLE_SIZE))
    if not rows:
        return Table(splitter, [], source.text, False)
    titles = _count_titles(source, rows)
    source.notes.extend(f"line {row.line} skipped as a title: {shown(row.cells)}" for row in rows[:titles])
    head = rows[titles:]
    if _is_short_header(source, head):
        if end_columns(head[0].cells) and not source.text.startswith('"', head[1].start):
            source.warn(
                "the header is one name short, so the first column is read as row numbers, as R does;"
                " if it is not, name every column",
                head[0].line,
            )
        head[0] = head[0]._replace(cells=["", *head[0].cells])
    _warn_of_hidden_rows(splitter, head)
    return Table(splitter, head, source.text[: head[0].start], titles > 0)


def _fitness(splitter: Splitter) -> float:
    """How well a delimiter cuts the first rows into equal numbers of cells."""
    rows: list[list[str]] = []
    with contextlib.suppress(InputError):  # an open quotation mark; the rows before it still count
        rows.extend(row.cells for row in itertools.islice(splitter.rows(), SAMPLE_SIZE))
    body = rows[min(len(rows) // 2, _MAX_TITLE) :]
    if splitter.delimiter is None:
        # White space is the last resort where it leaves another delimiter at the edge of a cell.
        if not body or any(cell.endswith((",", ";", "|")) for cells in body for cell in cells):
            return 0.01
    elif not body or any(_is_cut_wrongly(cells, splitter.delimiter) for cells in body):
        return 0
    widths = collections.Counter(len(cells) for cells in body)
    if splitter.delimiter is None:
        return max((count for width, count in widths.items() if width > 1), default=0.01) / len(body)
    # A delimiter that is in every row is right even if one row is damaged, except for tabs that pad.
    if splitter.delimiter != "\t":
        return 1 - widths[1] / len(body)
    tabbed = collections.Counter(len(cells) for cells in rows if len(cells) > 1)
    return (1 - widths[1] / len(body)) * max(tabbed.values(), default=0) / max(tabbed.total(), 1)


def _is_cut_wrongly(cells: list[str], delimiter: str) -> bool:
    """Whether a cell still holds several numbers, or ends in a delimiter."""
    if len(cells) == 1:
        return False
    suspects = [cell.split() for cell in (cells[:3] if delimiter == "\t" else cells[:1])]
    return cells[0].endswith((",", ";")) or any(len(s) > 1 and all(map(is_number, s)) for s in suspects)


def _filled(cells: list[str]) -> int:
    """The width without the empty cells at the end."""
    return next(i for i in range(len(cells), 0, -1) if cells[i - 1])


def _count_titles(source: Source, rows: list[Row]) -> int:
    """How many rows at the top are words that belong neither to the header nor to the data."""
    free = 0  # rows that begin with a word, and share no label with a later row
    while free < min(_MAX_TITLE, len(rows) - 1):
        cells = [cell for cell in rows[free].cells if cell]
        later = {cell for row in rows[free + 1 :] for cell in row.cells[:4] if not is_number(cell)}
        if is_number(cells[0]) or later.intersection(cells[:2]):
            break
        free += 1

    length = collections.Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    filled = collections.Counter(_filled(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    for at, row in enumerate(rows[:_MAX_TITLE]):
        ends = end_columns(row.cells)
        named = ends is not None and (at == 0 or len(row.cells[ends[0]]) > 2 or is_number(rows[-1].cells[0]))
        if named and abs(len(row.cells) - length) <= 1:
            return at
        if is_number(row.cell(0)) and is_number(row.cell(1)):
            break
    count = 0
    while count < free and not _is_short_header(source, rows[count:]):
        cells = rows[count].cells
        alone = length > 1 and _filled(cells) == 1
        if not alone and (_filled(cells) == filled or (len(cells) == length and sum(map(bool, cells)) > 1)):
            break
        count += 1
    # Above rows with numbers, only the last row of words can be the header.
    numbered = [any(map(is_number, row.cells)) for row in rows]
    words = numbered.index(True, count) if any(numbered[count:]) else 0
    if (
        count < words - 1 <= free
        and all(numbered[words:])
        and len(rows) - words >= 2
        and _COLUMN_NAME.fullmatch(rows[words - 1].cells[-1])
    ):
        source.warn("this is read as the header, and the text above it as a title", rows[words - 1].line)
        return words - 1
    return count


def _is_short_header(source: Source, rows: list[Row]) -> bool:
    """Whether the first row lacks a cell above the row names, as R's `write.table` leaves it."""
    if len(rows) < 2 or any(len(row.cells) != len(rows[0].cells) + 1 for row in rows[1:3]):
        return False
    names, row_names = rows[0].cells, [row.cells[0] for row in rows[1:]]
    if len(set(row_names)) < len(row_names) or (len(names) <= 2 and all(map(is_count, names))):
        return False
    quoted = all(source.text.startswith('"', row.start) for row in rows[:2])
    numeric = all(map(is_number, rows[1].cells[1:]))
    return (
        (quoted and (numeric or len(names) > 1))
        or names[0] == "V1"
        or (end_columns(names) is not None and _is_named(source.options.columns) and is_serial(row_names))
        or (set(row_names) <= set(names) and (numeric or len(row_names) > 2))
    )


def _is_named(columns: Column) -> bool:
    """Whether the user picks columns by name, and so relies on the header."""
    wanted = columns.split(",") if isinstance(columns, str) else np.array(columns, object).ravel()
    return any(isinstance(name, str) and not is_count(name.strip()) for name in wanted)


def _warn_of_hidden_rows(splitter: Splitter, head: list[Row]) -> None:
    """Speaks up for a comment that has the shape of a row, whose label may begin with # or %."""
    source, model = splitter.source, head[-1].cells
    if len(model) < 2 or not ("#" in source.text or "%" in source.text):
        return
    kinds, known = list(map(is_number, model)), {cell for row in head for cell in row.cells}
    marked = re.finditer(r"\n([#%])(?=(.*\n))", "\n" + source.text)
    for match in itertools.islice(marked, 10_000):
        cells = splitter.split(match[2]) or []
        if len(cells) != len(model) or list(map(is_number, cells[1:])) != kinds[1:]:
            continue
        if (match[1] + match[2]).startswith(FAILED_FORMULAS) or (kinds[0] and is_number(cells[0])):
            continue  # the second is a row of numbers that was put out of use
        linked = any(cell in known and not is_number(cell) for cell in cells[1:])
        if match[2][0].isspace():
            fits = splitter.delimiter is not None and linked and cells[0] not in known
        else:
            below = match.start() > head[0].start
            fits = linked or (below and splitter.delimiter is not None) or (any(kinds[1:]) and not kinds[0])
        if fits:
            source.warn(
                f"{shown(match[1] + match[2].rstrip())} is skipped as a comment;"
                f" quote a label that begins with {match[1]}",
                source.text.count("\n", 0, match.start()) + 1,
            )
            return


def warn_of_title(table: Table) -> None:
    """For words directly above rows of words, which may be a damaged first row."""
    message = "the text above this line is skipped as a title; if it is one, begin it with #"
    table.source.warn(message, table.head[0].line)


def plain_name(cell: str) -> str:
    """A column's name without case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", cell.casefold())


def end_columns(names: Sequence[str]) -> tuple[int, int] | None:
    """The columns whose names say that they hold the two ends of an edge."""
    plain = [plain_name(name) for name in names]
    found = [[i for i, name in enumerate(plain) if pattern.fullmatch(name)] for pattern in _END_PATTERNS]
    if all(found):
        # Beside "Source" and "Target", "Start" and "End" are times. Beside "i" and "j", "J" is a coupling.
        weak = [name in ("start", "end", *"uvij") for name in plain]
        first = min(found[0], key=weak.__getitem__)
        second = min(found[1], key=lambda i: (weak[i], names[i].isupper() != names[first].isupper()))
        return first, second
    for i, name in enumerate(plain):
        if (one := _FIRST_OF_TWO.fullmatch(name)) and (two := one[1] + _SECONDS[one[2]]) in plain:
            return i, plain.index(two)
    return None


def is_row_number(name: str) -> bool:
    """Whether a column of this name is the index that pandas and R write before the data."""
    return plain_name(name) in ("", "unnamed0")


def is_id(name: str) -> bool:
    """Whether a column of this name identifies its rows, as POLYID and tract_code do, and humid does not."""
    return bool(re.search(r"(ID|Id)$|(?i:(^|[\W_])([fo]?id|objectid|geoid|fips|code|key|no|nr)\W?$)", name))


def is_default_header(head: Sequence[Row]) -> bool:
    """Whether the first row is the 0, 1, 2 that pandas writes for unnamed columns, above names."""
    first, side = head[0].cells[: _filled(head[0].cells)], [row.cells[0] for row in head[1:]]
    counts_up = len(first) > 1 and whole(first[0]) == 0 and is_serial(first)
    return counts_up and bool(side) and not any(map(is_number, side))


def find_columns(source: Source, wanted: Column, names: Sequence[str] | None, width: int) -> list[int]:
    """The positions of the columns that the user asks for, if any."""
    several = np.array([] if wanted is None else wanted, object).ravel()
    return [_find_column(source, one, names, width) for one in several]


def _find_column(source: Source, wanted: str | int, names: Sequence[str] | None, width: int) -> int:
    """The column that the user asks for by name, in any case, or by position from 0."""
    if isinstance(wanted, str) and names:
        for spelling in (str.strip, plain_name):
            spelled = [spelling(name) for name in names]
            if spelling(wanted) in spelled:
                return spelled.index(spelling(wanted))
    position = str(wanted).strip()
    if is_count(position) and int(position) < width:
        return int(position)
    remedy = suggestion(wanted, map(shown, names[:20])) if names else f"give a position from 0 to {width - 1}"
    raise source.error(f"there is no column {wanted!r}; {remedy}")
