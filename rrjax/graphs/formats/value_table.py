"""A table of parameters, held as columns of text until it is known which are labels and which values."""

import dataclasses
import re
from collections.abc import Container, Sequence

import numpy as np

from rrjax._util.text import setting
from rrjax.graphs.formats import fields, tables
from rrjax.graphs.formats.rows import Row
from rrjax.graphs.formats.source import Source, shown

_LABEL_NAMES = ("node", "nodeid", "vertex", "site", "label", "name", "id", "item", "index", "edge")


@dataclasses.dataclass(frozen=True)
class ValueTable:
    source: Source
    delimiter: str | None
    names: list[str]  # empty without a header
    columns: list[list[str]]
    lines: list[int]

    def chosen(self, column: tables.Column) -> list[int]:
        return tables.find_columns(self.source, column, self.names, len(self.columns))

    def turned(self, names: list[str], *columns: list[str]) -> "ValueTable":
        """This table of one row, as `columns` that were made from that row."""
        return ValueTable(self.source, self.delimiter, names, list(columns), self.lines * len(columns[0]))

    def is_index(self, i: int) -> bool:
        return bool(self.names) and tables.is_row_number(self.names[i])

    def is_named_as_label(self, i: int) -> bool:
        return bool(self.names) and tables.plain_name(self.names[i]) in _LABEL_NAMES

    def is_named_as_id(self, i: int) -> bool:
        return bool(self.names) and tables.is_id(self.names[i])

    def holds_integers(self, i: int) -> bool:
        return all(cell.lstrip("-").isdigit() for cell in self.columns[i])

    def label_columns(self) -> list[int]:
        """The columns that hold no values, as their name or their words show; the likeliest labels first."""
        filled = [i for i, column in enumerate(self.columns) if any(column)]
        if len(filled) < 2:
            return []
        ends = tables.end_columns(self.names) or ()
        named = [i for i in filled if self.is_named_as_label(i) or i in ends]
        words = [i for i in filled if not _is_numeric(self.columns[i])]
        return list(dict.fromkeys(named + words + [i for i in filled if self.is_index(i)]))

    def values(self, wanted: list[int], keys: list[int]) -> np.ndarray:
        """The `wanted` columns, or else all that are not labels: `[rows]` if that is one."""
        labels = keys + self.label_columns()
        wanted = wanted or [i for i, column in enumerate(self.columns) if i not in labels and any(column)]
        if not self.lines:
            return np.zeros(0)
        if not wanted:
            raise self.source.error(
                "no column holds numbers; check the file, or set column (--column)", self.lines[0]
            )
        texts = [cell for i in wanted for cell in self.columns[i]]
        values = fields.reals(self.source, texts, self.lines * len(wanted), self.delimiter)
        return values if len(wanted) == 1 else values.reshape(len(wanted), -1).T


def _is_numeric(column: Sequence[str]) -> bool:
    """Whether a good part of the filled cells are numbers, so that the others are mistakes."""
    sample = [cell for cell in column[: tables.SAMPLE_SIZE] if cell]
    return 2 * sum(map(fields.is_number, sample)) >= len(sample) > 0


def read_value_table(source: Source, row_lengths: Container[int]) -> ValueTable:
    """Reads the whole table. A single row of numbers is taken as a column if it has one of `row_lengths`."""
    table = tables.find_table(source)
    if not (head := table.head):
        raise source.error("the file is empty; give one row for each item")
    header = _has_header(head) if source.options.header is None else source.options.header
    _refuse_decimal_commas(table)
    body, width = head[1:] if header else head, len(head[0].cells)
    names = head[0].cells if header else table.commented_names() or []
    columns: list[list[str]] = [[] for _ in range(width)]
    lines: list[int] = []
    for block in table.splitter.blocks(body[0] if body else None, width, 1):
        lines += block.lines
        for i, column in enumerate(columns):
            column += block.column(i)
    found = ValueTable(source, table.splitter.delimiter, names, columns, lines)
    row = [column[0] for column in columns if len(lines) == 1 and column[0]]
    if len(row) > 1 and len(row) in row_lengths and all(map(fields.is_number, row)):
        return (
            found.turned(["label", "value"], names, row)
            if header and len(row) == width
            else found.turned([], row)
        )
    if table.titled and not header and not fields.is_number(head[0].cells[0]):
        tables.warn_of_title(table)
    return found


def _has_header(head: list[Row]) -> bool:
    first = head[0].cells
    below = [[row.cells[i] for row in head[1:] if i < len(row.cells)] for i in range(len(first))]
    if (not first[0] and below[0] and all(below[0])) or tables.is_default_header(head):
        return True
    return any(map(_is_numeric, below)) and not any(map(fields.is_number, first))


def _refuse_decimal_commas(table: tables.Table) -> None:
    """Raises if what look like two columns of whole numbers may well be one with decimal commas."""
    if table.splitter.delimiter != "," or table.source.options.delimiter is not None:
        return
    if all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(row.cells)) for row in table.head):
        split = [row for row in table.head if len(row.cells) == 2]
        if split and (table.titled or len({row.cells[0] for row in split}) < len(table.head)):
            raise table.source.error(
                f"{shown(','.join(split[0].cells))} could be one number or two;"
                f" set {setting('delimiter')} to ';' for one or ',' for two",
                split[0].line,
            )
