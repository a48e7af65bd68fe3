"""Attitude profiles in CSV and TSV: finding the time and the attitude among the columns."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bsk_envs.references.profiles import forms
from bsk_envs.references.profiles.basis import Basis
from bsk_envs.references.profiles.clock import read_clock, with_dates_joined
from bsk_envs.references.profiles.headings import Group, attitude_groups, time_columns
from bsk_envs.references.profiles.profile import Profile
from bsk_envs.references.profiles.time_units import SECONDS_PER
from bsk_envs.scenario.task import Reference
from bsk_envs.support.delimited import (
    HEADER_LINES,
    Columns,
    Line,
    opening_lines,
    quote_timestamps,
    read_columns,
    to_number,
)
from bsk_envs.support.errors import InputError, require_known

_WIDTHS = {"quaternion": 4, "mrp": 3, "dcm": 9, "euler": 3}


@dataclass(frozen=True)
class _Layout:
    line: Line
    time: list[int]
    """One column, or a date's and a clock's."""
    attitude: Group
    has_header: bool = True


def read_table(
    text: str,
    source: str,
    order: str | None,
    columns: Sequence[str] | None,
    options: Reference = Reference(),  # noqa: B008
) -> Profile:
    """The profile in a table. `order` settles numbered or unknown headers, not named ones."""
    text, form = quote_timestamps(text), options.attitude and options.attitude.partition("_")[0]
    layout = _find_layout(
        text, source, columns, form or ("euler" if options.euler_sequence else None)
    )
    wanted = [*layout.time, *layout.attitude.columns]
    table = read_columns(text, source, layout.line, wanted, layout.has_header)
    headings = [
        f"{layout.line.cells[index] * layout.has_header} {f'({unit})' * bool(unit.strip('- '))}"
        for index, unit in zip(wanted, table.units or [""] * len(wanted), strict=True)
    ]
    if len(layout.time) == 2:
        table, headings = with_dates_joined(table), headings[1:]
    if options.time_unit:
        require_known("reference.time_unit", options.time_unit.lower(), SECONDS_PER)
    system = next(
        (
            x
            for x in ("TAI", "GPS", "TT", "TDB")
            if x.lower() in re.findall(r"[a-z]+", headings[0].lower())
        ),
        "UTC",
    )
    unit = SECONDS_PER.get((options.time_unit or "").lower())
    times, basis = read_clock(table, Basis(time_system=system), headings[0], unit)
    basis = basis if basis.origin else replace(basis, offset=0.0)  # a bare number has no date
    try:
        attitudes = _attitudes(table, layout.attitude, headings[1:], order, options)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{source}, line {layout.line.number}: {error}.") from None
    return Profile(table, times, attitudes.quaternions, basis.origin, attitudes.rounding, basis)


def _attitudes(
    table: Columns, group: Group, headings: list[str], order: str | None, options: Reference
) -> forms.Attitudes:
    """ValueError for what the file leaves open, and only the user can say."""
    values = np.column_stack([table.numbers(1 + k) for k in range(len(group.columns))])
    if group.form == "mrp":
        return forms.from_mrps(values)
    if group.form == "quaternion":
        if not (order := "scalar-first" if group.settled == "named" else order or group.settled):
            shown = ", ".join(each.strip()[:20] for each in headings if each.strip()) or "the four"
            raise ValueError(
                f"nothing says which of {shown} is the scalar part. Add --quaternion-order "
                "scalar-first or scalar-last"
            )
        return forms.from_quaternions(values, order == "scalar-last")
    if group.form == "dcm":
        if not (direction := options.attitude or group.settled):
            raise ValueError(
                "nothing says which way the matrix turns. Add --set reference.attitude=dcm_BN if "
                "it takes inertial components to the body's, or else dcm_NB"
            )
        return forms.from_dcms(table, values, direction == "dcm_NB")
    in_heading = re.search(r"euler\D?([123]{3}|[xyz]{3})", headings[0].lower())
    if not (sequence := options.euler_sequence or (in_heading and in_heading[1])):
        raise ValueError(
            "Euler angles need their sequence. Add --set reference.euler_sequence=321 for yaw, "
            "then pitch, then roll, each about the axes as they have turned"
        )
    axes = forms.euler_axes(sequence)
    if group.settled:
        if len(set(axes)) < 3:
            raise ValueError(f"roll, pitch and yaw are about three axes, and {sequence} is not")
        values = values[:, [*map("XYZ".index, axes)]]
    units = {options.angle_unit} if options.angle_unit else set(map(_angle_unit, headings))
    if units not in ({"deg"}, {"rad"}):
        raise ValueError("the angles need one unit. Add --set reference.angle_unit=deg, or rad")
    return forms.from_angles(axes, values, math.pi / 180 if units == {"deg"} else 1.0)


def _angle_unit(heading: str) -> str | None:
    found = re.search(
        r"(?<![a-zμµ])(deg|rad)(rees?|ians?)?(?![a-z])", heading.lower().replace("°", " deg")
    )
    return found[1] if found else None


def _find_layout(
    text: str, source: str, columns: Sequence[str] | None, form: str | None
) -> _Layout:
    lines, width = list(opening_lines(text)), _WIDTHS[form or "quaternion"]
    for line in lines:
        layout = _as_named(line, columns, form) if columns else _as_headed(line, source, form)
        if layout:
            if len(layout.attitude.columns) != _WIDTHS[layout.attitude.form]:
                raise InputError(
                    f"{source}: reference.columns must name the time and {width} more; for another "
                    "form than a quaternion, set reference.attitude."
                )
            return layout
    if columns:
        raise InputError(f"{source}: no header holds all of reference.columns, {list(columns)}.")
    for line in lines:
        values = [to_number(cell) for cell in line.cells[1 : 1 + width]]
        if len(values) == width and np.isfinite(values).all():
            if any(line.cells[1 + width :]):
                break
            return _bare(lines, line, Group(form or "quaternion", [*range(1, 1 + width)]))
    raise InputError(
        f"{source}: the first {HEADER_LINES} lines name no quaternion, MRP, direction cosines or "
        "Euler angles. Head the columns t, q0, q1, q2, q3 or t, qx, qy, qz, qw, or name yours with "
        "--set 'reference.columns=[...]'."
    )


def _bare(lines: list[Line], first: Line, group: Group) -> _Layout:
    """Columns known by place alone. Headings above them may still hold units."""
    shape = (first.delimiter, len(first.cells))
    above = [x for x in lines if x.number < first.number and (x.delimiter, len(x.cells)) == shape]
    above = [x for x in above if x.number >= first.number - 2 and not x.cells[0].startswith("#")]
    return _Layout(above[0] if above else first, [0], group, has_header=bool(above))


def _as_named(line: Line, columns: Sequence[str], form: str | None) -> _Layout | None:
    names = [cell.lower() for cell in line.cells]
    if not all(column.strip().lower() in names for column in columns):
        return None
    time, *parts = (names.index(column.strip().lower()) for column in columns)
    groups = attitude_groups([x if k in parts else "?" for k, x in enumerate(line.cells)], form)
    return _Layout(line, [time], next(iter(groups.values()), Group(form or "quaternion", parts)))


def _as_headed(line: Line, source: str, form: str | None) -> _Layout | None:
    groups = attitude_groups(line.cells, form)
    if not groups or (line.delimiter == " " and re.search("[,;]", "".join(line.cells))):
        return None
    if line.delimiter == " " and line.cells[0] == "#":
        return _as_headed(replace(line, cells=line.cells[1:]), source, form)
    flown = [group for stem, group in groups.items() if stem.endswith(" bn")]  # as trajectory.csv
    if len(groups) > 1 and len(flown) != 1:
        kind = next(iter(groups.values())).form
        raise InputError(
            f"{source}, line {line.number}: several {kind}s ({', '.join(groups)}). Name the "
            "time column and one of them with --set 'reference.columns=[...]'."
        )
    group = (*flown, *groups.values())[0]
    if not (time := time_columns(line.cells, group.columns)):
        raise InputError(f"{source}, line {line.number}: no time column; head one 't' or 'time'.")
    return _Layout(line, time, group)
