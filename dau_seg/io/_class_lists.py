"""Reading a list of classes, as people, spreadsheets and annotation tools write it."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ._classes import IGNORE, VOID, VOID_COLOUR, Classes, Colour
from ._faults import data_error
from ._text import read_lines, read_text

Lines = list[tuple[int, str]]

_HEADER = ["name", "id", "r", "g", "b"]
_GAP = r"[\s,;:|=\"()\[\]]+"
_NUMBER = r"[-+]?\d[\d.]*(?:[eE][-+]?\d+)?"
_HEX = re.compile(r"#([0-9a-fA-F]{2})([0-9a-fA-F]{2})([0-9a-fA-F]{2})\b")
_COMMENT = re.compile(r"\s+(#|//)\s+(?!\d+\b).*")  # but "lane # 2" is a name
_BRACKETED_COLOUR = r'(?<!")[(\[](\s*\d+(?:[\s,]+\d+){2,3}\s*)[)\]]'
_NAME_WORDS = re.compile(r"((class|label|category)(es|s)?[\W_]*)?(names?)?|categories", re.I)
_VALUE_WORDS = re.compile(
    r"(.*[\W_]|class|label|category|train|pixel)?"
    r"(id|value|index|number|code|gr[ae]y|level|label|class|no\.?)|#|",
    re.I,
)
_TITLES = re.compile(rf"{_NAME_WORDS.pattern}|{_VALUE_WORDS.pattern}|[rgb]|rgb|red|colou?r", re.I)
_NO_VALUE_WORDS = re.compile("count|area|weight|freq|alpha|^a$", re.I)
_CHANNELS = [re.compile(rf"(.*[\W_])?({n[0]}|{n})", re.I) for n in ("red", "green", "blue")]


class Row(NamedTuple):
    line: int
    name: str
    value: str | None
    colour: tuple[str, ...] | None
    is_verbatim: bool = False


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(_NUMBER, cell))


def _tokens(line: str) -> list[str]:
    return [token for token in re.split(_GAP, line) if token]


def _has_numbers(line: str) -> bool:
    return any(map(_is_number, _tokens(line)))


def _without_hex(line: str, may_lead: bool = True) -> str:
    """With its last colour in numbers. One that opens the line may be a name, such as #facade."""
    match = [None, *_HEX.finditer(line)][-1]
    if not match or not (may_lead or _tokens(line[: match.start()])):
        return line
    numbers = " ".join(str(int(part, 16)) for part in match.groups())
    return f"{line[: match.start()]}{numbers}{line[match.end() :]}"


def _with_its_marks(line: str, start: int, end: int) -> str:
    """A name, with the brackets and the inch mark that were taken for gaps around it."""
    for opening, closing in "()", "[]":
        name = line[start:end]
        if name.count(opening) > name.count(closing) and line[end : end + 1] == closing:
            end += 1
        if name.count(closing) > name.count(opening) and line[start - 1 : start] == opening:
            start -= 1
    if line.count('"') % 2 and line[end : end + 1] == '"':
        end += 1
    name = line[start:end]
    return name[1:-1].replace('""', '"') if re.fullmatch('".+"', name) else name


def _split_header(lines: Lines) -> tuple[str, Lines]:
    """The header or "", and the rows. A title may stand above a header."""
    for index, (_, line) in enumerate(lines[:4]):
        rows, cells = lines[index + 1 :], [c.strip('" ') for c in re.split(r"[,;\t|]", line)]
        if _has_numbers(line) or not rows:
            break
        is_known = any(_NAME_WORDS.fullmatch(word) for word in cells if word)
        if all(_has_numbers(row) for _, row in rows):
            titles = [word for word in _tokens(line) if _TITLES.fullmatch(word)]
            is_titled = _TITLES.fullmatch(cells[0]) or len(titles) >= min(2, len(_tokens(line)))
            if len(cells) > 1 or is_titled:
                return line, rows
        elif is_known and (index == 0 or len(cells) > 1):
            return line, rows
    return "", lines


def _counts_up(cells: list[str]) -> bool:
    numbers = sorted(map(float, cells))
    return numbers[0] in (-1, 0, 1) and numbers[-1] - numbers[0] + 1 == len(set(numbers)) > 1


def _refuse_partly_numbered(path: Path, lines: Lines, tokens: list[list[str]]) -> None:
    """One line without a value must not turn the others' values into parts of their names."""
    for end, rest in (0, slice(1, None)), (-1, slice(-1)):
        numbered = [row for row in tokens if len(row) > 1 and _is_number(row[end])]
        are_names = len({tuple(row[rest]) for row in numbered}) < len(numbered)  # class 1, class 2
        if max(2, len(tokens) / 2) <= len(numbered) < len(tokens) and not are_names:
            number, line = next(
                n for n, row in zip(lines, tokens, strict=True) if row not in numbered
            )
            raise data_error(
                "class_list",
                path,
                f"{line!r} has no value, but other lines do. Give it one or, if their numbers are "
                "parts of the names, write `name,id` above lines such as `zone 7,0`.",
                line=number,
            )


def _by_position(path: Path, lines: Lines, header: str) -> list[Row]:
    """Rows of a name with numbers before or after it."""

    def run(tokens: list[str]) -> int:
        return next((i for i, t in enumerate(tokens) if not _is_number(t)), len(tokens) - 1)

    tokens = [_tokens(line) for _, line in lines]
    after = [run(row[::-1]) for row in tokens]
    if max(after) >= 3 > min(after):
        number, line = lines[after.index(min(after))]
        raise data_error(
            "class_list",
            path,
            f"{line!r} has no colour, but other lines do. Write "
            "`name R G B` on every line or on none, and remove any title.",
            line=number,
        )
    _refuse_partly_numbered(path, lines, tokens)
    last = min(*after, 4) if min(after) != 2 else 0
    first = min(run(row[: len(row) - last]) for row in tokens)
    first = first if first in (1, 3, 4) and first + last <= 4 else 0
    if last in (1, 4) and len({tuple(row[first:-last]) for row in tokens}) < len(tokens):
        last -= 1  # "class 1" and "class 2" are names
    edges = (
        rf"[\s\"(\[]*(?:{_NUMBER}{_GAP}){{{first}}}(.+?)(?:{_GAP}{_NUMBER}){{{last}}}[\s:\"\])]*"
    )
    edges = edges if first + last else "(.+)"
    columns = [*range(first), *range(-last, 0)]
    value = columns.pop() if len(columns) == 1 else None
    if len(columns) == 4:
        ends = [[row[column] for row in tokens] for column in (columns[0], columns[-1])]
        if first == 1 or (last != 1 and _counts_up(ends[0])):
            value = columns.pop(0)
        elif last == 1 or _counts_up(ends[1]):
            value = columns.pop()
        elif len(set(ends[1])) == 1:
            columns.pop()  # alpha
        else:
            raise data_error(
                "class_list",
                path,
                "has four numbers a line, and which is the class's value is unclear. "
                "Separate the columns with commas, under a header such as `name,id,r,g,b`.",
            )
    if re.search(r"\bb(lue)?\W*g(reen)?\W*r(ed)?\b", header, re.I):
        columns.reverse()
    rows = []
    for (number, line), row in zip(lines, tokens, strict=True):
        match = re.fullmatch(edges, line)
        name = _with_its_marks(line, *(match.span(1) if match else (0, len(line))))
        colour = tuple(row[column] for column in columns) or None
        rows.append(Row(number, name, None if value is None else row[value], colour))
    return rows


def _by_header(path: Path, lines: Lines, header: str, separator: str) -> list[Row]:
    def cells(line: str) -> list[str]:
        line = re.sub(_BRACKETED_COLOUR, lambda m: m[1].replace(",", " "), line)
        parsed = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        return [cell.strip() for cell in parsed]

    table, titles = [cells(line) for _, line in lines], cells(header)
    width = max(min(map(len, table)), len(titles))
    titles = [""] * (width - len(titles)) + titles  # pandas leaves its index without a title
    columns = [[row[i] if i < len(row) else "" for row in table] for i in range(width)]
    for i, column in enumerate(columns):
        if "name" not in titles[i].lower() and all(map(_HEX.fullmatch, column)):
            columns[i] = list(map(_without_hex, column))
    numeric = [i for i in range(width) if all(map(_is_number, columns[i])) and titles[i] != "name"]
    for i in (i for i in range(width) if titles[i] and _VALUE_WORDS.fullmatch(titles[i])):
        odd = [n for n, cell in enumerate(columns[i]) if not _is_number(cell)]
        if 0 < len(odd) <= len(table) / 2 and not (_NAME_WORDS.fullmatch(titles[i]) and numeric):
            text = f"{columns[i][odd[0]]!r} is no {titles[i]}. Give a number, or remove the line."
            raise data_error("class_list", path, text, line=lines[odd[0]][0])
    triples = [
        i
        for i in range(width)
        if titles[i] != "name"
        if all(len(t) == 3 and all(map(_is_number, t)) for t in map(_tokens, columns[i]))
    ]
    channels = [i for channel in _CHANNELS for i in range(width) if channel.fullmatch(titles[i])]
    texts = [i for i in range(width) if i not in numeric + triples + channels and any(columns[i])]
    if len(channels) != 3:
        together = len(numeric) == 3 and numeric[2] - numeric[0] == 2 and not triples
        channels = numeric if together and not _counts_up(columns[numeric[0]]) else []
    values = [i for i in numeric if i not in channels]
    if len(values) > 1 or (values and _NO_VALUE_WORDS.search(titles[values[0]])):
        values = [i for i in values if _VALUE_WORDS.fullmatch(titles[i])]
        values = [i for i in values if titles[i]] or values
        if not values and len(numeric) - len(channels) > 2:
            return _by_position(path, [(n, _without_hex(line)) for n, line in lines], header)
    texts.sort(
        key=lambda i: ("name" not in titles[i].lower(), not _NAME_WORDS.fullmatch(titles[i]))
    )
    if not texts or len({tuple(columns[i]) for i in values}) > 1:
        raise data_error(
            "class_list",
            path,
            f"cannot tell the names and the masks' values among the columns {titles}. "
            "Keep `name`, one `id`, and perhaps `r,g,b`.",
        )
    rows = []
    for n, (number, _) in enumerate(lines):
        colour = _tokens(columns[triples[0]][n]) if triples else [columns[i][n] for i in channels]
        colour = colour[::-1] if triples and "bgr" in titles[triples[0]].lower() else colour
        value = columns[values[0]][n] if values else None
        rows.append(Row(number, columns[texts[0]][n], value, tuple(colour) or None))
    return rows


def _as_we_write_them(path: Path) -> list[Row] | None:
    """Strict CSV under the header of ``class_list_text``, in which a name may hold anything."""
    try:
        header, *table = filter(None, csv.reader(io.StringIO(read_text(path)), strict=True))
    except (csv.Error, ValueError):
        return None
    is_ours = header in (_HEADER[:2], _HEADER) and all(
        len(row) == len(header) and all(map(str.isdecimal, row[1:])) for row in table
    )
    if not is_ours:
        return None
    return [Row(n, row[0], row[1], tuple(row[2:]) or None, True) for n, row in enumerate(table, 2)]


def _rows(path: Path) -> list[Row]:
    if (rows := _as_we_write_them(path)) is not None:
        return rows
    written = {n: _COMMENT.sub("", line) for n, line in read_lines(path) if line[:4] != "sep="}
    leading = [line for line in written.values() if _HEX.match(line) and len(_tokens(line)) > 1]
    may_lead = 2 * len(leading) > len(written)
    lines = [(n, _without_hex(line, may_lead)) for n, line in written.items()]
    if len(lines) == 1 and not _has_numbers(lines[0][1]):
        names = re.split(r"\s*[,;\t]\s*", lines[0][1])
        lines = [] if all(map(_TITLES.fullmatch, names)) else [(lines[0][0], n) for n in names]
    cvat = [re.fullmatch(r"(.+?):(\d+),(\d+),(\d+):[^:]*:[^:]*", line) for _, line in lines]
    if all(cvat):
        return [
            Row(n, m[1], None, m.groups()[1:]) for (n, _), m in zip(lines, cvat, strict=True) if m
        ]
    header, lines = _split_header(lines)
    separator = max(",;\t|", key=header.count)
    if separator in header:
        return _by_header(path, [(n, written[n]) for n, _ in lines], header, separator)
    return _by_position(path, lines, header)


def _whole(path: Path, row: Row, cells: tuple[str, ...], what: str, most: int) -> tuple[int, ...]:
    if not all(re.fullmatch(r"\d+(\.0*)?", cell) and float(cell) <= most for cell in cells):
        raise data_error(
            "class_list",
            path,
            f"{' '.join(cells)} is no {what}. Use whole numbers, 0 to {most}.",
            line=row.line,
        )
    return tuple(int(float(cell)) for cell in cells)


def read_classes(path: Path, least: int = 2) -> Classes:
    rows = _rows(path)
    names, values, colours, lines = list[str](), list[int](), [], []
    more_values: dict[int, str] = {}  # where a name stands on several lines
    void_label, void_colour = VOID, VOID_COLOUR
    # labelme counts from -1, which is its first line.
    start = -1 if rows and rows[0].name.strip('"') == IGNORE else 0
    for place, row in enumerate(rows, start):
        name = row.name if row.is_verbatim else " ".join(row.name.split())
        colour: Colour = row.colour and _whole(path, row, row.colour, "colour", 255)  # type: ignore[assignment]
        is_void = name == IGNORE or row.value == "-1"
        value = place if row.value is None else -1
        if row.value not in (None, "-1"):
            (value,) = _whole(path, row, (str(row.value),), "mask value", 2**31)
        is_void |= value == VOID and name.lower() in ("void", "ignore", "unlabeled", "unlabelled")
        if is_void:
            void_label, void_colour = value if value >= 0 else void_label, colour or void_colour
            continue
        if (
            name in names
            and row.value is not None
            and not colour
            and value not in (*values, *more_values)
        ):
            more_values[value] = name
            continue
        names.append(name)
        values.append(value)
        lines.append(row.line)
        colours += [colour] if colour else []
    if not least <= len(names) <= VOID:
        raise data_error(
            "class_list",
            path,
            f"lists {len(names)} classes. List 2 to {VOID}, one a line, with the "
            "background among them.",
        )
    for kind, entries in ("name", names), ("colour", colours), ("value", values):
        for index, entry in enumerate(entries):
            if entry in entries[:index] or entry == "":
                raise data_error(
                    "class_list",
                    path,
                    f"the {kind} {entry!r} is used twice, or empty. "
                    f"Give each class its own {kind}.",
                    line=lines[index],
                )
    order = sorted(range(len(names)), key=values.__getitem__)
    values.sort()
    ordered = tuple(names[i] for i in order)
    return Classes(
        ordered,
        tuple(colours[i] for i in order) if colours else None,
        void_label,
        void_colour,
        None if values == list(range(len(names))) else tuple(values),
        tuple((value, ordered.index(name)) for value, name in more_values.items()),
    )


def class_list_text(names: Sequence[str], palette: Sequence[Sequence[int]]) -> str:
    """As CSV under a header, which holds any name. The colours are left out if two are alike."""
    has_colours, text = len(set(map(tuple, palette))) == len(names), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_HEADER if has_colours else _HEADER[:2])
    for label, name in enumerate(names):
        writer.writerow([name, label, *(palette[label] if has_colours else ())])
    return text.getvalue()
