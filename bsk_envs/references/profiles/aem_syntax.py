"""The keyword and XML forms of a CCSDS Attitude Ephemeris Message, as segments of text."""

import warnings
from dataclasses import dataclass, field
from xml.parsers import expat

from bsk_envs.support.errors import InputError, ScenarioWarning, suggestion

VALUES_PER_ROW = {
    "QUATERNION": 4,
    "QUATERNION/DERIVATIVE": 8,
    "QUATERNION/RATE": 7,
    "QUATERNION/ANGVEL": 7,
    "EULER_ANGLE": 3,
    "EULER_ANGLE/RATE": 6,
    "EULER_ANGLE/DERIVATIVE": 6,
    "EULER_ANGLE/ANGVEL": 6,
    "SPIN": 4,
    "SPIN/NUTATION": 7,
    "SPIN/NUTATION_MOM": 7,
}
_KEYWORDS = """
    CCSDS_AEM_VERS CLASSIFICATION CREATION_DATE ORIGINATOR MESSAGE_ID OBJECT_NAME OBJECT_ID
    CENTER_NAME REF_FRAME_A REF_FRAME_B ATTITUDE_DIR TIME_SYSTEM START_TIME USEABLE_START_TIME
    USEABLE_STOP_TIME STOP_TIME ATTITUDE_TYPE QUATERNION_TYPE EULER_ROT_SEQ RATE_FRAME ANGVEL_FRAME
    INTERPOLATION_METHOD INTERPOLATION_DEGREE
""".split()  # noqa: SIM905
_VERSIONS = ("1.0", "2.0", "1", "2")
_NEXT_MARK = {
    "": "META_START",
    "META_START": "META_STOP",
    "META_STOP": "DATA_START",
    "DATA_START": "DATA_STOP",
    "DATA_STOP": "META_START",
}
_XML_ORDER = {
    f"Q{part}{dot}": 4 * bool(dot) + k - 8 for k, part in enumerate("123C") for dot in ("", "_DOT")
}
"""XML names a quaternion's parts, which are put scalar last. Other values keep their order."""


@dataclass
class Block:
    """A header or a segment: its keywords with their lines, and its rows of a time and values."""

    source: str
    line: int
    keys: dict[str, tuple[int, str]] = field(default_factory=dict)
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    def value(self, key: str, allowed: tuple[str, ...] = (), default: str | None = None) -> str:
        """A keyword's value, which must be there unless it has a default."""
        line, value = self.keys.get(key, (self.line, default))
        if value is None:
            raise InputError(f"{self.source}, line {line}: there is no {key}.")
        if allowed and value not in allowed:
            raise InputError(
                f"{self.source}, line {line}: {key} = {value:.40} is not read; slewlab reads "
                f"{', '.join(allowed)}."
            )
        return value

    def put(self, key: str, value: str, line: int) -> None:
        """Take a keyword. An unknown one may be a misspelling of one that matters."""
        self.keys[key] = (line, value)
        if key.endswith("_VERS"):
            self.value("CCSDS_AEM_VERS", _VERSIONS, f"(this is a {key})")
        elif key not in _KEYWORDS:
            hint = suggestion(key, _KEYWORDS).partition("Choose")[0]
            message = f"{self.source}, line {line}: {key:.40} is no AEM keyword. {hint}"
            warnings.warn(message.strip(), ScenarioWarning, stacklevel=2)

    @property
    def width(self) -> int:
        """How many values follow the time in a row."""
        return VALUES_PER_ROW[self.value("ATTITUDE_TYPE", tuple(VALUES_PER_ROW))]


def split_keywords(text: str, source: str) -> tuple[Block, list[Block]]:
    """The header and the segments of the keyword form."""
    header = block = Block(source, 1)
    segments, mark, number, width = [], "", 0, 0
    for number, line in enumerate(text.split("\n"), 1):
        words = line.split()
        if not words or words[0].upper() == "COMMENT":
            continue
        if mark == "DATA_START" and len(words) == 1 + width and "=" not in line:
            block.rows.append(words)
            block.lines.append(number)
        elif words[0].upper() == _NEXT_MARK[mark]:
            mark = _NEXT_MARK[mark]
            if mark == "META_START":
                segments.append(block := Block(source, number))
            elif mark == "META_STOP":
                width = block.width
        elif "=" in line and mark in ("", "META_START"):
            key, _, value = (part.strip().upper() for part in line.partition("="))
            block.put(key, value, number)
        else:
            wanted = f"a time and {width} numbers" if mark == "DATA_START" else _NEXT_MARK[mark]
            raise InputError(f"{source}, line {number}: expected {wanted}, found '{line:.60}'.")
    if mark != "DATA_STOP":
        raise InputError(f"{source}, line {number}: the file ends before {_NEXT_MARK[mark]}.")
    return header, segments


def split_xml(text: str, source: str) -> tuple[Block, list[Block]]:
    """The header and the segments of the XML form."""
    reader = _XmlReader(source)
    try:
        reader.parser.Parse(text.lstrip(" \t"), True)
    except expat.ExpatError as error:
        raise InputError(f"{source}: not valid XML: {error}.") from None
    if not reader.segments:
        raise InputError(f"{source}: this XML holds no segment of an AEM.")
    return reader.header, reader.segments


class _XmlReader:
    def __init__(self, source: str) -> None:
        self.header, self.segments = Block(source, 1), list[Block]()
        self._source, self._path, self._text = source, list[str](), ""
        self._state: list[tuple[str, str]] = []
        self.parser = parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._open, self._close
        parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = self._add, self._refuse

    def _refuse(self, *_: object) -> None:
        raise InputError(f"{self._source}: an AEM has no DOCTYPE; remove it.")

    def _add(self, text: str) -> None:
        self._text += text

    def _open(self, tag: str, attributes: dict[str, str]) -> None:
        name, line = tag.rpartition(":")[2], self.parser.CurrentLineNumber
        self._path.append(name)
        self._text = ""
        if name == "aem":
            self.header.put("CCSDS_AEM_VERS", attributes.get("version", "(none)"), line)
        elif name == "segment" and "aem" in self._path:
            self.segments.append(Block(self._source, line))
        elif name == "attitudeState":
            self._state, self._line = [], line
        elif attributes.get("units", "deg") not in ("deg", "deg/s", "1/s", "s"):
            raise InputError(f"{self._source}, line {line}: an AEM's angles are in deg.")

    def _close(self, _: str) -> None:
        name, text, self._text = self._path.pop(), self._text.strip(), ""
        if "aem" not in self._path or not self.segments or name == "COMMENT":
            return
        segment = self.segments[-1]
        if self._path[-1] == "metadata":
            segment.put(name, text.upper(), self.parser.CurrentLineNumber)
        elif "attitudeState" in self._path and text:
            self._state.append((name, text))
        elif name == "attitudeState":
            ranks = _XML_ORDER | {"EPOCH": -9}
            row = [text for _, text in sorted(self._state, key=lambda x: ranks.get(x[0], 0))]
            if len(row) != 1 + segment.width:
                wanted = f"an EPOCH and {segment.width} numbers"
                raise InputError(f"{self._source}, line {self._line}: expected {wanted}.")
            segment.keys["QUATERNION_TYPE"] = (self._line, "LAST")
            segment.rows.append(row)
            segment.lines.append(self._line)
