"""CCSDS Attitude Ephemeris Messages (504.0-B-1 and B-2) in keyword form, with quaternions."""

import re
import warnings
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from bsk_envs.maths.arrays import Floats
from bsk_envs.references.profiles.clock import read_times
from bsk_envs.references.profiles.profile import Profile
from bsk_envs.support.delimited import Columns, require_row_limit
from bsk_envs.support.errors import InputError, ScenarioWarning
from bsk_envs.support.files import write_text

_VALUES_PER_ROW = {
    "QUATERNION": 4,
    "QUATERNION/DERIVATIVE": 8,
    "QUATERNION/RATE": 7,
    "QUATERNION/ANGVEL": 7,
}
_BODY_FRAME = re.compile(
    r"(SC_?BODY|BODY|ACC|ACTUATOR|AST|CSS|DSS|ESA|GYRO|GYRO_FRAME|IMU_FRAME|INSTRUMENT|MTA|RW|SA"
    r"|SENSOR|STARTRACKER|TAM)(_\w*|\d*)"
)
_INERTIAL_FRAME = re.compile(r"EME2000|J2000\w*|ICRF\w*|GCRF\w*|[TM]O[DE](_\w+)?|TEME\w*|MCI|B1950")
_NEXT_MARK = {
    "": "META_START",
    "META_START": "META_STOP",
    "META_STOP": "DATA_START",
    "DATA_START": "DATA_STOP",
    "DATA_STOP": "META_START",
}
_UNDATED = datetime(2000, 1, 1, 12, tzinfo=UTC)


@dataclass
class _Segment:
    source: str
    line: int
    keys: dict[str, tuple[int, str]] = field(default_factory=dict)
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    def value(self, key: str, allowed: tuple[str, ...] = (), default: str | None = None) -> str:
        line, value = self.keys.get(key, (self.line, default))
        if value is None:
            raise InputError(f"{self.source}, line {line}: the segment has no {key}.")
        if allowed and value not in allowed:
            raise InputError(
                f"{self.source}, line {line}: {key} = {value:.40} is not read; slewlab reads "
                f"{', '.join(allowed)}."
            )
        return value


def read_aem(text: str, source: str) -> Profile:
    """The body's attitude through every segment. Rates and derivatives in the file are unused."""
    require_row_limit(text, source)
    version, segments = _split(text, source)
    conventions = [_convention(segment, version) for segment in segments]
    bases = [
        (frame, segment.value("TIME_SYSTEM", default="UTC"))
        for segment, (frame, _, _) in zip(segments, conventions, strict=True)
    ]
    for segment, basis in zip(segments, bases, strict=True):
        if basis != bases[0]:
            raise InputError(
                f"{source}, line {segment.line}: this segment is in {' and '.join(basis)}, the "
                f"first in {' and '.join(bases[0])}. Convert them to one frame and time system."
            )
    if not _INERTIAL_FRAME.fullmatch(bases[0][0]):
        message = (
            f"{source}: {bases[0][0]} is not an inertial frame, but is followed as if it were."
        )
        warnings.warn(message, ScenarioWarning, stacklevel=2)

    rows = [row for segment in segments for row in segment.rows]
    lines = np.concatenate([segment.lines for segment in segments])
    table = Columns(source, lines, [[row[index] for row in rows] for index in range(5)])
    times, epoch = read_times(table)
    q_RN = np.column_stack([table.numbers(column) for column in range(1, 5)])
    first = 0
    for segment, (_, is_last, is_inverse) in zip(segments, conventions, strict=True):
        own = slice(first, first + len(segment.rows))
        q_RN[own] = np.roll(q_RN[own], int(is_last), 1)
        q_RN[own, 1:] *= -1 if is_inverse else 1
        if first and times[own][-1] >= times[first - 1]:  # overlapping rows count as repeats
            times[own] = np.maximum(times[own], times[first - 1])
        first = own.stop
    return Profile(table, times, q_RN, epoch)


def _split(text: str, source: str) -> tuple[str, list[_Segment]]:
    header = segment = _Segment(source, 1)
    segments, mark, number, width = [], "", 0, 0
    for number, line in enumerate(text.split("\n"), 1):
        words = line.split()
        if not words or words[0].upper() == "COMMENT":
            continue
        if mark == "DATA_START" and len(words) == 1 + width:
            segment.rows.append(words[:5])
            segment.lines.append(number)
        elif words[0].upper() == _NEXT_MARK[mark]:
            mark = _NEXT_MARK[mark]
            if mark == "META_START":
                segments.append(segment := _Segment(source, number))
            elif mark == "META_STOP":
                width = _VALUES_PER_ROW[segment.value("ATTITUDE_TYPE", tuple(_VALUES_PER_ROW))]
        elif "=" in line and mark in ("", "META_START"):
            key, _, value = (part.strip().upper() for part in line.partition("="))
            segment.keys[key] = (number, value)
            if key.endswith("_VERS"):
                header.value("CCSDS_AEM_VERS", ("1.0", "2.0", "1", "2"), f"(this is a {key})")
        else:
            wanted = f"a time and {width} numbers" if mark == "DATA_START" else _NEXT_MARK[mark]
            raise InputError(f"{source}, line {number}: expected {wanted}, found '{line:.60}'.")
    if mark != "DATA_STOP":
        raise InputError(f"{source}, line {number}: the file ends before {_NEXT_MARK[mark]}.")
    for segment in segments:
        if not segment.rows:
            raise InputError(f"{source}, line {segment.line}: the segment has no data.")
    return header.value("CCSDS_AEM_VERS"), segments


def _convention(segment: _Segment, version: str) -> tuple[str, bool, bool]:
    """The frame that is not the body, whether the scalar is last, and whether to invert."""
    is_old = version.startswith("1")  # version 2 fixes what version 1 must state
    direction = segment.value("ATTITUDE_DIR", ("A2B", "B2A"), None if is_old else "A2B")
    place = segment.value("QUATERNION_TYPE", ("FIRST", "LAST"), None if is_old else "LAST")
    frames = [segment.value(f"REF_FRAME_{letter}") for letter in "AB"]
    is_body = [bool(_BODY_FRAME.fullmatch(frame)) for frame in frames]
    if not any(is_body):
        is_body = [not _INERTIAL_FRAME.fullmatch(frame) for frame in frames]
    if is_body[0] == is_body[1]:
        raise InputError(
            f"{segment.source}, line {segment.line}: of {frames[0]} and {frames[1]}, one must be "
            "the body's frame (SC_BODY_1) and one an outside frame (EME2000)."
        )
    return frames[is_body[0]], place == "LAST", is_body[0] == (direction == "A2B")


def write_aem(
    path: Path, times: Floats, q_BN: Floats, object_name: str, epoch: datetime | None = None
) -> None:
    """Write attitudes at `times` [s] after `epoch`, by default J2000, as a version 1 AEM."""
    form = "%Y-%m-%dT%H:%M:%S.%f"
    stamps = [f"{(epoch or _UNDATED) + timedelta(seconds=t):{form}}" for t in times.tolist()]
    name = re.sub(r"[^A-Za-z0-9 ._-]", "_", object_name)[:80].strip() or "UNKNOWN"
    keys = {
        "OBJECT_NAME": name,
        "OBJECT_ID": "UNKNOWN",
        "REF_FRAME_A": "EME2000",
        "REF_FRAME_B": "SC_BODY_1",
        "ATTITUDE_DIR": "A2B",
        "TIME_SYSTEM": "UTC",
        "START_TIME": stamps[0],
        "STOP_TIME": stamps[-1],
        "ATTITUDE_TYPE": "QUATERNION",
        "QUATERNION_TYPE": "FIRST",
    }
    rows = zip(stamps, q_BN.tolist(), strict=True)
    lines = [
        "CCSDS_AEM_VERS = 1.0",
        f"CREATION_DATE = {datetime.now(UTC):%Y-%m-%dT%H:%M:%S}",
        "ORIGINATOR = SLEWLAB\n\nMETA_START",
        *(f"{key} = {value}" for key, value in keys.items()),
        "META_STOP\n\nDATA_START",
        *(f"{stamp} {' '.join(f'{part:.14f}' for part in q)}" for stamp, q in rows),
        "DATA_STOP\n",
    ]
    write_text(path, "\n".join(lines))
