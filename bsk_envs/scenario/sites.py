"""Ground sites from a table of names, latitudes and longitudes."""

import math
import re
from pathlib import Path

from bsk_envs.scenario.tables import MAX_FILE_BYTES, Data
from bsk_envs.scenario.timeline import MAX_SITES
from bsk_envs.scenario.units import to_si
from bsk_envs.support.delimited import Columns, Line, opening_lines, read_columns, to_number
from bsk_envs.support.errors import InputError
from bsk_envs.support.files import read_text

_UNIT = r"[\W_]*(?P<unit>deg(rees?)?|rad(ians?)?|dd|k?m|ft|feet|met(er|re)s?)?[\W_]*"
_HEADERS = {
    "latitude": rf"lat(itude)?{_UNIT}(?P<side>[ns])?\W*",
    "longitude": rf"(lon|long|lng|longitude){_UNIT}(?P<side>[ew])?\W*",
    "height": rf"(alt(itude)?|height|elev(ation)?){_UNIT}",
    "name": r"(?P<unit>)((site|target|place|station|city)[\W_]*)?(name|id)?",
}
_PART = r"(\d+(?:[.,]\d+)?)"
_SEXAGESIMAL = re.compile(rf"{_PART}\s*(?:°|º|deg|d|:| |$)\s*(?:{_PART}\s*(?:['′’m: ]|$)\s*)?")
_SIDES = {"latitude": ("N", "S", 90), "longitude": ("E", "W", 360)}


def read_sites(path: Path) -> list[Data]:
    """The fields of a `Site` for each row. Angles are in degrees unless a header says rad."""
    text = read_text(path, MAX_FILE_BYTES)
    for line in opening_lines(text):
        found = _find_columns(line)
        if {"latitude", "longitude"} <= found.keys():
            break
    else:
        raise InputError(f"{path}: no header such as 'name, latitude, longitude' was found.")
    # The reader knows a row of units by its lack of digits, which a name may have too.
    order = sorted(found, key=lambda name: name != "name")
    table = read_columns(text, str(path), line, [found[name][0] for name in order])
    if len(table.lines) > MAX_SITES:
        raise InputError(f"{path}: {len(table.lines):,} sites is past the limit of {MAX_SITES:,}.")
    sites: list[Data] = [{} for _ in table.lines]
    for column, name in enumerate(order):
        header = found[name][1]
        cells = table.cells[column]
        if name == "height" and not any(math.isnan(to_number(cell)) for cell in cells):
            cells = list(map(str, table.numbers(column)))  # which tells 3,640 from 3,64
        for row, cell in enumerate(cells):
            sites[row][name] = _value(table, row, name, cell.strip(), header)
    return sites


def _find_columns(line: Line) -> dict[str, tuple[int, re.Match[str]]]:
    found: dict[str, tuple[int, re.Match[str]]] = {}
    for index, cell in enumerate(line.cells):
        for name, pattern in _HEADERS.items():
            if cell and (match := re.fullmatch(pattern, cell.lstrip("# ").casefold())):
                found.setdefault(name, (index, match))
    return found


def _value(table: Columns, row: int, name: str, cell: str, header: re.Match[str]) -> str | float:
    unit = header["unit"] or ""
    if name == "name":
        if cell.casefold() in ("total", "sum", "average", "mean"):
            raise table.fault(row, f"'{cell}' is no site; delete this row.")
        return cell.replace("\u00a0", " ")[:100]
    if name == "height":
        try:
            number = to_number(cell or "0")
            return to_si(cell if math.isnan(number) else f"{number} {unit or 'm'}", "m")
        except ValueError as error:
            raise table.fault(row, f"{error}.") from None
    ahead, behind, most = _SIDES[name]
    degrees = _degrees(cell, ahead, behind) * (-1 if header["side"] == behind.lower() else 1)
    degrees = math.degrees(degrees) if unit.startswith("rad") else degrees
    if not abs(degrees) <= most:
        raise table.fault(row, f"expected a {name} within ±{most}°, found '{cell:.40}'.")
    return math.radians(degrees)


def _degrees(cell: str, ahead: str, behind: str) -> float:
    """From 48.1, -11,5, 48.1° N or 48°08'13"N; NaN for anything else."""
    if not math.isnan(plain := to_number(cell)):
        return plain
    match = re.fullmatch(rf"([-+−{ahead}{behind}]?)\s*(.*?)\s*([{ahead}{behind}]?)", cell)
    parts = match and re.fullmatch(
        rf"{_SEXAGESIMAL.pattern}(?:{_PART}\s*(?:[\"″”s]|'')?)?", match[2]
    )
    if not (match and parts) or (match[1] and match[3]):
        return math.nan
    degrees, minutes, seconds = (to_number(each or "0") for each in parts.groups())
    sign = -1 if match[1] + match[3] in ("-", "−", behind) else 1
    return (
        sign * (degrees + minutes / 60 + seconds / 3600) if max(minutes, seconds) < 60 else math.nan
    )
