"""Attitude profiles in CSV and TSV: finding the time and the quaternion among the columns."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bsk_envs.references.profiles.clock import read_times
from bsk_envs.references.profiles.profile import Profile
from bsk_envs.support.delimited import HEADER_LINES, Line, opening_lines, read_columns, to_number
from bsk_envs.support.errors import InputError

_TIME = re.compile(r"time|zeit|epoch|date|utc|elapsed|\b(t|s|secs?|seconds|m?jd|met|ts)\b")
_PART = re.compile(r"(.*?) ?([0-4wxyz])")
_IS_QUATERNION = re.compile(r"^$|quat|orientation|attitude|(^| )q( |$)")
_ORDERS = {"wxyz": "named", "0123": "scalar-first", "1234": "scalar-last"}


@dataclass(frozen=True)
class _Layout:
    line: Line
    time: list[int]
    """One column, or a date's and a clock's."""
    quaternion: list[int]
    order: str | None
    has_header: bool = True


def read_table(text: str, source: str, order: str | None, columns: Sequence[str] | None) -> Profile:
    """The profile in a table. `order` settles numbered or unknown headers, not named ones."""
    layout = _find_layout(text, source, columns)
    order = "scalar-first" if layout.order == "named" else order or layout.order
    if order is None:
        shown = ", ".join(layout.line.cells[index][:20] for index in layout.quaternion)
        raise InputError(
            f"{source}, line {layout.line.number}: nothing says which of {shown} is the scalar "
            "part. Add --quaternion-order scalar-first or scalar-last."
        )
    wanted = [*layout.time, *layout.quaternion]
    table = read_columns(text, source, layout.line, wanted, layout.has_header)
    if len(layout.time) == 2:
        stamps = [f"{date} {clock}" for date, clock in zip(*table.cells[:2], strict=True)]
        table = replace(table, cells=[stamps, *table.cells[2:]])
    times, epoch = read_times(table, layout.line.cells[layout.time[0]] * layout.has_header)
    q_RN = np.column_stack([table.numbers(column) for column in range(1, 5)])
    return Profile(table, times, q_RN if order == "scalar-first" else np.roll(q_RN, 1, 1), epoch)


def _find_layout(text: str, source: str, columns: Sequence[str] | None) -> _Layout:
    lines = list(opening_lines(text))
    for line in lines:
        layout = _as_named(line, columns) if columns else _as_headed(line, source)
        if layout:
            return layout
    if columns:
        raise InputError(f"{source}: no header holds all of reference.columns, {list(columns)}.")
    for line in lines:
        if len(line.cells) >= 5 and np.isfinite([to_number(c) for c in line.cells[1:5]]).all():
            if any(line.cells[5:]):
                break
            return _Layout(line, [0], [1, 2, 3, 4], None, has_header=False)
    raise InputError(
        f"{source}: the first {HEADER_LINES} lines name no quaternion. Head the columns t, q0, q1, "
        "q2, q3 or t, qx, qy, qz, qw, or name yours with --set 'reference.columns=[...]'."
    )


def _words(heading: str) -> str:
    """A heading in lower case, without its unit or punctuation."""
    bare = re.sub(r"[(\[][^\d\])]*[)\]]", " ", heading.lower())
    return " ".join(re.findall(r"[^\W_]+", bare))


def _as_named(line: Line, columns: Sequence[str]) -> _Layout | None:
    names = [cell.lower() for cell in line.cells]
    if not all(column.strip().lower() in names for column in columns):
        return None
    time, *parts = (names.index(column.strip().lower()) for column in columns)
    groups = _quaternions([cell if i in parts else "?" for i, cell in enumerate(line.cells)])
    return _Layout(line, [time], *next(iter(groups.values()), (parts, None)))


def _as_headed(line: Line, source: str) -> _Layout | None:
    groups = _quaternions(line.cells)
    if not groups or (line.delimiter == " " and re.search("[,;]", "".join(line.cells))):
        return None
    if line.delimiter == " " and line.cells[0] == "#":
        return _as_headed(replace(line, cells=line.cells[1:]), source)
    if len(groups) > 1 and "q bn" not in groups:  # trajectory.csv: follow what was flown
        raise InputError(
            f"{source}, line {line.number}: several quaternions ({', '.join(groups)}). Name the "
            "time column and one of them with --set 'reference.columns=[...]'."
        )
    parts, order = groups.get("q bn") or next(iter(groups.values()))
    names = [_words(cell) for cell in line.cells]
    if "date" in names and "time" in names:
        return _Layout(line, [names.index("date"), names.index("time")], parts, order)
    others = [index for index, name in enumerate(names) if index not in parts and name]
    times = [index for index in others if _TIME.search(names[index])] or others
    if len(others) != 1 and times is others:
        raise InputError(f"{source}, line {line.number}: no time column; head one 't' or 'time'.")
    return _Layout(line, times[:1], parts, order)


def _quaternions(headings: Sequence[str]) -> dict[str, tuple[list[int], str | None]]:
    """Each whole set of components by its stem: their columns, and what their names imply."""
    found: dict[str, dict[str, int]] = defaultdict(dict)
    for index, heading in enumerate(headings):
        match = _PART.fullmatch(_words(heading))
        if match and _IS_QUATERNION.search(match[1]) and (match[1] or match[2].isalpha()):
            found[match[1]].setdefault(match[2], index)
    groups: dict[str, tuple[list[int], str | None]] = {}
    for stem, parts in found.items():
        for suffixes, order in _ORDERS.items():
            if set(suffixes) == set(parts):
                columns = [parts[suffix] for suffix in suffixes]
                # An array's elements are numbered whichever the scalar is.
                is_index = bool(re.search(r"[\[(]\d", headings[columns[0]]))
                is_plain = re.search(r"(^| )q( bn| rn)?$", stem) and not is_index
                groups[stem] = (columns, order if is_plain or order == "named" else None)
    return groups
