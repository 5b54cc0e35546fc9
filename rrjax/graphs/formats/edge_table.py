"""Edge lists: one edge in each row of a table."""

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterator, Sequence

import numpy as np

from rrjax._util.text import setting
from rrjax.graphs.formats import fields, tables
from rrjax.graphs.formats.attributed import no_attribute
from rrjax.graphs.formats.numbering import Names, numbered, plain_integers
from rrjax.graphs.formats.rows import Block, Row
from rrjax.graphs.formats.source import Listing, Source, shown
from rrjax.graphs.formats.tables import Table

_WEIGHT_NAMES = ("weight", "weights", "edgeweight", "w", "coupling", "j", "jij", "value", "strength")
REMOVE_ROWS = "remove those that stand for no edge"
_ROW_NAMES = ("oid", "fid", "objectid", "rowid", "rownumber", "rownames", "no", "nr")
_MISSING = ("NA", "N/A", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None")
_SET_COLUMNS = "set columns (--columns) to the two ends and any weight, by name or by position from 0"


@dataclasses.dataclass(frozen=True)
class _Layout:
    table: Table
    first: Row | None  # the first edge
    width: int
    used: Sequence[int]  # the columns of the two ends, and of the weight if there is one

    def blocks(self) -> Iterator[Block]:
        count = 0
        for block in self.table.splitter.blocks(self.first, self.width, max(self.used) + 1):
            self.table.source.check_size(block.lines[-1], 0, count := count + len(block.lines))
            yield block

    def edges(self, number: Callable[[list[str], list[str]], np.ndarray | None]) -> Listing | None:
        """The weights, and what `number` makes of the columns of the ends, unless it gives up. No labels."""
        splitter, (one, other, *weight) = self.table.splitter, self.used
        pairs, weights = [np.zeros((0, 2), np.int32)], [np.zeros(0)]
        for block in self.blocks():
            if (ends := number(block.column(one), block.column(other))) is None:
                return None
            pairs.append(ends)
            for i in weight:
                weights.append(
                    fields.reals(splitter.source, block.column(i), block.lines, splitter.delimiter)
                )
        return Listing(np.concatenate(pairs), (), np.concatenate(weights) if weight else None)

    def line_of(self, edge: int) -> int:
        for block in self.blocks():
            if edge < len(block.lines):
                break
            edge -= len(block.lines)
        return block.lines[edge]


def flatten_attributes(source: Source) -> None:
    """Rewrites the `{'weight': 2.0}` that networkx puts after each edge as a plain column."""
    if not re.search(r"(?m)[ \t,;]\{('.*)?\}$", source.text[:10_000]):
        return
    key = f"'{source.options.weight or 'weight'}': "
    if source.options.weight and key not in source.text:
        known = sorted(set(re.findall(r"[{ ]'([^'\n]*)': ", source.text)))
        raise no_attribute(source, source.options.weight, known)
    number = re.compile(re.escape(key) + r"(?:np\.\w+\()?([^,})]*)")

    def column(match: re.Match[str]) -> str:
        found = number.search(match[2])
        return match[1] + (found[1] if found else "1")

    source.text = re.sub(r"(?m)([ \t,;])(\{.*\})$", column if key in source.text else "", source.text)
    source.options = dataclasses.replace(source.options, weight=None)


def read_edge_table(table: Table, declared: int | None = None) -> Listing:
    """Reads an edge list. `declared` is a node count that stood above it."""
    source, head = table.source, table.head
    promise = re.search(r"(?i)\bnodes: *(\d{1,30})\b(?:[ ,\t]+edges: *(\d{1,30}))?", table.preamble)
    declared = int(promise[1]) if promise else declared
    source.check_size(None, declared or 0)
    if not head:
        if declared is None and source.options.num_nodes is None:
            raise source.error("the file is empty; for a graph without edges, set num_nodes (--num-nodes)")
        return Listing(*numbered(source, np.zeros((0, 2), np.int64), declared))

    header = _has_header(table) if source.options.header is None else source.options.header
    names = head[0].cells if header else table.commented_names()
    if not header and source.options.columns is None and not tables.end_columns(names or ()):
        names = None
    body = head[1:] if header else head
    width = len(names or ()) if header and table.splitter.delimiter else len((body or head)[0].cells)
    if names and body and len(names) != width and source.options.columns is None:
        if tables.end_columns(names):
            raise source.error(
                f"the header names {len(names)} columns but this row has {width}; {_SET_COLUMNS}",
                body[0].line,
            )
        names = None
    used = _used_columns(table, names, body, width)
    if header:
        source.notes.append(f"line {head[0].line} is a header")
    if names:
        roles = zip(("from", "to", "weight"), used, strict=False)
        source.notes.append(", ".join(f"{role}: {shown(names[i])}" for role, i in roles if i < len(names)))

    layout = _Layout(table, body[0] if body else None, width, used)
    listing = _read_integers(layout, declared) or _read_names(layout, declared)
    if source.options.header is None and len(listing.labels) and isinstance(listing.labels[0], str):
        _confirm_header(table, layout, listing, header)
    if promise and promise[2] and 0 < len(listing.pairs) < int(promise[2]) != 2 * len(listing.pairs):
        source.warn(
            f"{int(promise[2]):,} edges are declared but {len(listing.pairs):,} listed; is it cut short?"
        )
    return listing


def _has_header(table: Table) -> bool:
    """Whether the first row looks like a header. Among named nodes, `_confirm_header` has the last word."""
    first, body = table.head[0].cells, table.head[1:]
    if (not first[0] and body and body[0].cells[0]) or tables.is_default_header(table.head):
        return True
    if first == ["0", "1", "2"] and len(body) > 2 and all("." in row.cells[-1] for row in body):
        table.source.warn(
            "'0 1 2' is read as an edge, but may number the columns;"
            f" set {setting('header')} to true or false",
            table.head[0].line,
        )
    numeric = [i for i in range(len(first)) if body and _is_numeric(body, i)]
    if any(fields.is_number(cell) for cell in first):
        return False
    ends = tables.end_columns(first)
    if ends is not None and len(first[ends[0]]) > 1:
        return True
    recurs = any(cell in row.cells for row in body for cell in first[:2] if cell)
    return not recurs and (ends is not None or any(first[i] for i in numeric))


def _is_numeric(rows: Sequence[Row], column: int) -> bool:
    """Whether most of the rows have a number there."""
    return 2 * sum(fields.is_number(row.cell(column)) for row in rows) > len(rows)


def _confirm_header(table: Table, layout: _Layout, listing: Listing, header: bool) -> None:
    """Raises if the first row could as well be the opposite of what it was taken for."""
    first = table.head[0]
    if len(layout.used) > 2 or max(layout.used) >= len(first.cells):
        doubt = False  # the weight is a number in an edge, and a word in a header
    elif header:
        doubt = any(first.cells[i] in listing.labels for i in layout.used)
    else:
        alone = len(listing.pairs) > 1 and listing.pairs[1:].min() > listing.pairs[0].max()
        doubt = alone and not any(map(fields.is_number, first.cells))
    if doubt:
        raise table.source.error(
            f"{shown(first.cells)} could be a header or an edge; set {setting('header')} to true or false",
            first.line,
        )
    if table.titled and not header:
        tables.warn_of_title(table)


def _used_columns(table: Table, names: list[str] | None, body: list[Row], width: int) -> list[int]:
    source, options = table.source, table.source.options
    weight = tables.find_columns(source, options.weight, names, width)
    if options.columns is not None:
        wanted = options.columns.split(",") if isinstance(options.columns, str) else options.columns
        given = tables.find_columns(source, wanted, names, width)
        if len(given) not in (2, 3) or len(set(given + weight)) != max(len(given), 2 + len(weight)):
            raise source.error(f"columns is {options.columns!r}; {_SET_COLUMNS}")
        return given[:2] + (weight or given[2:])

    free = [i for i in range(width) if i not in weight and any(row.cell(i) for row in body or table.head)]
    ends, plain = tables.end_columns(names or ()), [tables.plain_name(name) for name in names or ()]
    if names and len(free) > 2:
        free.sort(key=lambda i: plain[i] not in _ROW_NAMES)
    if len(free) > 2 and free[0] not in (ends or ()) and _numbers_the_rows(table, names, body, free):
        source.notes.append(f"column {free[0]} numbers the rows")
        free = free[1:]
    free.sort()
    if names:
        free = [i for i in free if not tables.is_row_number(names[i]) and i not in (ends or ())]
        weight = weight or [i for name in _WEIGHT_NAMES for i in free if plain[i] == name][:1]
        free = [i for i in free if i not in weight and plain[i] not in ("id", "edge", "edgeid")]
    numeric = [i for i in free if _is_numeric(body, i)]
    if ends is not None:
        flags = [i for i in free if {row.cell(i).lower() for row in body} == {"true", "false"}]
        if names and flags == free and len(flags) == 1 and not weight:
            source.warn(f"rows whose {shown(names[flags[0]])} is false are edges too; {REMOVE_ROWS}")
        return [*ends, *(weight or (numeric if len(numeric) == 1 else []))]
    words = [i for i in free if i not in numeric]
    if len(free) == 2:
        return free + weight
    if len(free) == 3 and not weight and len(words) == 2:
        return words + numeric
    konect = len(free) == 4 and re.match(r"% *(a?sym|bip)\b", table.preamble)  # the fourth is a time
    if (len(free) == 3 or konect) and not weight and free[2] in numeric:
        return free[:3]
    first = table.head[0]
    if len(free) < 2:
        raise source.error(
            f"expected the two ends of an edge, found {shown(first.cells)};"
            f" check the file, or set its format (--format) or {setting('delimiter')}",
            first.line,
        )
    raise source.error(
        f"the table has {len(free) + len(weight)} columns but is not a square matrix;"
        f" for an edge list, {_SET_COLUMNS}; for lists of neighbours, set format (--format) to adjlist",
        first.line,
    )


def _numbers_the_rows(table: Table, names: list[str] | None, body: list[Row], free: list[int]) -> bool:
    """Whether the first of the `free` columns holds row numbers. Speaks up if it only may."""
    rows = [[row.cells[i] for i in free] for row in body if len(row.cells) > max(free)]
    if len(rows) < 2 or not fields.is_serial([row[0] for row in rows]):
        return False
    plain = [tables.plain_name(names[i]) for i in free] if names else []
    if names and (plain[0] in _ROW_NAMES or tables.is_row_number(plain[0])):
        return True
    lines = [table.source.text[row.start : row.end].lstrip() for row in body]
    if all(line.startswith('"') for line in lines) and any(line.count('"') == 2 for line in lines):
        return True  # R quotes the row names, and no other number
    if tables.end_columns(names or ()) or not any(
        fields.is_number(cell) for row in rows for cell in row[1:3]
    ):
        return len(rows) > 2 and not set(plain[:1]) & set(_WEIGHT_NAMES)
    chain = [row[1] for row in rows[:-1]] == [row[0] for row in rows[1:]]
    nodes = all(fields.is_count(row[2]) for row in rows) and len({row[2] for row in rows}) > 2
    if len(free) == 3 < len(rows) and nodes and not chain and not set(plain) & set(_WEIGHT_NAMES):
        table.source.warn(
            "the first column is read as an end of the edges, but may number the rows;"
            f" set columns (--columns) to {free[1]},{free[2]} or to {','.join(map(str, free))}",
            body[0].line,
        )
    return False


def _read_integers(layout: _Layout, declared: int | None) -> Listing | None:
    """The edges, if every id is a plain integer."""
    if (ids := layout.edges(plain_integers)) is None:
        return None
    pairs, labels = numbered(layout.table.source, ids.pairs, declared)
    return Listing(pairs.astype(np.int32), labels, ids.weights)


def _read_names(layout: _Layout, declared: int | None) -> Listing:
    source, names = layout.table.source, Names()
    found = layout.edges(names.pairs)
    assert found is not None
    pairs, values, texts = found.pairs, found.weights, list(names.index)

    def line_of(name: str) -> int:
        return layout.line_of(int((pairs == names.index[name]).any(axis=1).argmax()))

    if "" in names.index:
        raise source.error("an end of the edge is empty; fill it in or remove the row", line_of(""))
    for name in _MISSING:
        if name not in names.index or f'"{name}"' in source.text:
            continue
        if name == "NA" and all(f'"{other}"' in source.text for other in texts[:10] if other != name):
            # R quotes every name, and writes a node without neighbours beside a bare NA.
            gone = texts.index(name)
            keep = (pairs != gone).all(axis=1)
            source.notes.append(
                f"{len(keep) - keep.sum():,} row(s) with NA for an end name a node but no edge"
            )
            del texts[gone]
            return Listing((pairs - (pairs > gone))[keep], texts, None if values is None else values[keep])
        if source.options.columns or not all(fields.is_number(other) for other in texts if other != name):
            source.warn(
                f"{shown(name)} is read as a node; remove the row if it marks a missing end, or quote it",
                line_of(name),
            )
    words = [name for name in texts if not fields.is_number(name)]
    if words and _is_cut_tuple(texts[0], words):
        raise source.error(
            f"{shown(texts[0])} is cut off inside a bracket; remove the brackets, or quote each label",
            line_of(texts[0]),
        )
    labels: Sequence[Hashable] = texts
    if not words and None not in (ids := [fields.whole(name) for name in texts]):
        pairs, labels = numbered(source, np.array(ids, np.int64)[pairs], declared)
    elif source.options.num_nodes not in (None, len(texts)):
        raise source.error(
            f"the edges name {len(texts):,} nodes; num_nodes (--num-nodes) needs numbered ones"
        )
    elif source.options.columns is None:
        # Beside a column of names, a column of numbers with fractions holds weights, not nodes.
        columns = [np.unique(side) for side in pairs.T] if 0 < len(words) < len(texts) else []
        numbers = [
            [texts[i] for i in side] for side in columns if all(fields.is_number(texts[i]) for i in side)
        ]
        suspects = texts if not words else numbers[0] if numbers else []
        odd = [name for name in suspects if not name.isdigit() and fields.whole(name) is None]
        if odd:
            raise source.error(f"{shown(odd[0])} is not a node's number; {_SET_COLUMNS}", line_of(odd[0]))
        if words and len(words) < len(texts) / 2 and len(words) <= 2 + len(texts) // 100:
            raise source.error(
                f"{shown(words[0])} stands among numbered nodes; correct it or, if it is a node's name,"
                f" set columns (--columns) to {','.join(map(str, layout.used))}",
                line_of(words[0]),
            )
    if twins := _look_alikes(words):
        source.warn(
            f"{shown(twins[1])} and {shown(twins[0])} are read as two nodes; spell one node one way",
            line_of(twins[1]),
        )
    return Listing(pairs, labels, values)


def _is_cut_tuple(first: str, names: list[str]) -> bool:
    """Whether `first` is the start of a tuple such as "(0, 1)", whose end has become another name."""
    opens = re.fullmatch(r"[(\[][^)\]]+", first)
    return bool(opens) and any(re.match(r"[^(\[]+[)\]]", name) for name in names)


def _look_alikes(names: list[str]) -> tuple[str, str] | None:
    """The first two names that differ only in case, width or a final point. "a" and "A" are meant to."""
    seen: dict[str, str] = {}
    for name in names:
        key = unicodedata.normalize("NFKC", name).casefold().removesuffix(".")
        if len(key) > 2 and seen.setdefault(key, name) != name:
            return seen[key], name
    return None
