"""Splits text into rows of cells: one at a time at the top of a file, in blocks for its body."""

import csv
import dataclasses
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rrjax.graphs.formats.source import Source, shown

BLOCK_SIZE = 2**17  # characters; small enough for a block's cells to stay in the cache

_WORD = re.compile(r""""((?:[^"\\]|\\.|"")*)"(?!\S)|'([^']*)'(?!\S)|(\S+)""")
_TRAILING_COMMENT = re.compile(r'(?<=[\d"])\s+#\s[^"]*$')
FAILED_FORMULAS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!")  # cells, not comments
_LONGEST_CELL = 100  # lines


class Row(NamedTuple):
    cells: list[str]
    line: int
    start: int  # where in the text the row begins
    end: int  # and where the next one does

    def cell(self, index: int) -> str:
        """Empty past the end of the row."""
        return self.cells[index] if index < len(self.cells) else ""


class Block(NamedTuple):
    """Consecutive rows, as one flat list of cells with `stride` of them to a row."""

    cells: list[str]
    stride: int
    lines: Sequence[int]

    def column(self, index: int) -> list[str]:
        return self.cells[index :: self.stride]


@dataclasses.dataclass(frozen=True)
class Splitter:
    """Reads rows whose cells are separated by `delimiter`, or by any white space if that is None."""

    source: Source
    delimiter: str | None = None
    comments: tuple[str, ...] = ("#", "%", "//", "```")

    def rows(self, start: int = 0, line: int = 1, stop: int | None = None) -> Iterator[Row]:
        """The rows that begin from `start`, which is in `line`, up to `stop`. Skips blanks and comments."""
        text = self.source.text
        while start < (len(text) if stop is None else stop):
            end, height = text.index("\n", start) + 1, 1
            content = text[start:end].lstrip()
            if not content.startswith(self.comments) or content.startswith(FAILED_FORMULAS):
                cells = self.split(text[start:end])
                while cells is None:
                    if end == len(text) or height > _LONGEST_CELL:
                        raise self.source.error("a quotation mark is never closed; close or remove it", line)
                    end, height = text.index("\n", end) + 1, height + 1
                    cells = self.split(text[start:end])
                if any(cells):
                    yield Row(cells, line, start, end)
            start, line = end, line + height

    def split(self, line: str) -> list[str] | None:
        """The cells of a line with its line end; None if a quoted cell goes on in the next line."""
        if self.delimiter is None:
            if not ('"' in line or "'" in line or "#" in line):
                return line.split()
            cells = []
            for double, single, bare in _WORD.findall(line):
                if bare.startswith("#") and bare not in FAILED_FORMULAS:
                    break
                cells.append((double.replace('""', '"').replace('\\"', '"') or single or bare).strip())
            return cells
        if "#" in line:
            line = _TRAILING_COMMENT.sub("\n", line)
        if '"' not in line:
            return [cell.strip() for cell in line.split(self.delimiter)]
        try:
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error:
            return None
        return None if cells[-1].endswith("\n") else [cell.strip() for cell in cells]

    def after(self, row: Row) -> Row | None:
        return next(self.rows(row.end, row.line + self.source.text.count("\n", row.start, row.end)), None)

    def blocks(self, first: Row | None, width: int, least: int | None = None) -> Iterator[Block]:
        """All rows from `first` on. Each has `width` cells, of which those after `least` may be missing."""
        text = self.source.text
        start, line = (len(text), 0) if first is None else (first.start, first.line)
        while start < len(text):
            stop = text.find("\n", start + BLOCK_SIZE) + 1 or len(text)
            block = self._plain_block(text[start:stop], line, width)
            if block is None or not all(block.column(0)):  # the second may have blank rows
                rows = list(self.rows(start, line, stop))
                cells = [cell for row in rows for cell in self._fitted(row, width, least or width)]
                block = Block(cells, width, [row.line for row in rows])
                stop = max(stop, rows[-1].end) if rows else stop
            if block.lines:
                yield block
            start, line = stop, line + text.count("\n", start, stop)

    def _fitted(self, row: Row, width: int, least: int) -> list[str]:
        cells = row.cells
        if len(cells) == width:
            return cells
        if len(cells) < (width if self.delimiter is None else least) or any(cells[width:]):
            raise self.source.error(
                f"expected {width} values, found {len(cells)} in {shown(cells)};"
                " correct the line, and put quotes around a label that holds a separator",
                row.line,
            )
        return (cells + [""] * width)[:width]

    def _plain_block(self, chunk: str, line: int, width: int) -> Block | None:
        """Splits many lines in one call. None if any of them needs to be looked at by itself."""
        mark = self.delimiter or " "
        if self._has_comment(chunk) or (self.delimiter is None and "'" in chunk):
            return None
        if '"' in chunk:
            parts = chunk.split('"')
            inside, opened = "".join(parts[1::2]), (f"\n{chunk}").count('\n"') + chunk.count(f'{mark}"')
            encloses = any(c in inside for c in (mark, "\n", "\\"))
            if encloses or len(parts) != 2 * opened + 1 or "" in parts[1:]:
                return self._quoted_block(chunk, line, width)
            chunk = "".join(parts)
        # Each line end becomes a cell of its own, and so shows whether every row has the same width.
        flat = chunk.replace("\n", f"{mark}\0{mark}")
        cells = flat.split(self.delimiter)
        count = chunk.count("\n")
        if self.delimiter is not None:
            cells.pop()
            padded = " " in flat and (flat[0] == " " or f" {mark}" in flat or f"{mark} " in flat)
            if padded or not flat.isascii() or any(space in flat for space in "\t\f\v" if space != mark):
                cells = [cell.strip() for cell in cells]
        if len(cells) != count * (width + 1) or cells[width :: width + 1].count("\0") != count:
            return None
        return Block(cells, width + 1, range(line, line + count))

    def _quoted_block(self, chunk: str, line: int, width: int) -> Block | None:
        """The same where the quotation marks matter, as around a label that holds the delimiter."""
        if self.delimiter is None:
            return None
        lines = chunk.split("\n")[:-1]
        try:
            rows = list(csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            return None
        if len(rows) != len(lines) or set(map(len, rows)) != {width}:
            return None
        return Block([cell.strip() for row in rows for cell in row], width, range(line, line + len(rows)))

    def _has_comment(self, chunk: str) -> bool:
        """Whether a line may be a comment or end in one. The marks inside an address are neither."""
        marks = "|".join(re.escape(mark) for mark in self.comments if mark in chunk)
        trailing = "#" in chunk and re.search(r"#(?<=\s#)", chunk)
        return bool(trailing or (marks and re.search(rf"\n[^\S\n]*(?:{marks})", f"\n{chunk}")))
