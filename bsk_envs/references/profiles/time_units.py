"""The unit of a column of numeric times, from its heading. An unknown one is never guessed."""

import re
import unicodedata

DAY = 86_400.0
_SPELLINGS = {
    1e-9: "ns nsec nanos nanosec nanosecond нс",
    1e-6: "us usec μs μsec micros microsec microsecond mikrosekunden мкс",
    1e-3: "ms msec millis millisec millisecond millisekunden мс ミリ秒 毫秒",
    1.0: "s sec second sek sekunde sekunden seconde segundo secondi epsec с сек 秒",
    60.0: "min minute minuten minuto epmin мин 分",
    3600.0: "h hr hour std stunde stunden heure hora ephr ч",
    DAY: "d day tage jour epday jd mjd jdate julian modjulian serial excel datenum doy",
    7 * DAY: "wk week",
}
SECONDS_PER = {
    word + plural: seconds
    for seconds, words in _SPELLINGS.items()
    for word in words.split()
    for plural in ("", "s")[: 1 + (len(word) > 2 or word in ("hr", "wk"))]
}
_NAME = "timestamp|datetime|time|stamp|zeit|temps|tiempo|tempo|elapsed|epoch|date|met|t|ts"
_QUALIFIER = re.compile(
    rf"({_NAME})s?|utc|utcg|gmt|tai|tt|tdb|gps|ut|z|j|unix|posix|iso|sim|simulation|simulated|rel"
    r"|relative|abs|absolute|mission|obc|obt|onboard|board|sc|local|offset|value|tag|in|ref|modified"
    r"|float|double|meas|measured|system|sys|boot|raw"
)
_JOINED = "time|stamp|zeit|elapsed|epoch|sim"
_COUNTS = re.compile(
    r"(tick|frame|step|sample|count|counter|index|cycle|orbit|year|month|.+sec(ond)?)s?"
)


def seconds_per_unit(heading: str) -> float | None:
    """The seconds in a heading's unit, or None if it names none. ValueError if it is unknown."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", heading)).casefold()
    bracketed = " ".join(re.findall(r"[(\[{<]([^)\]}>]*)", text))
    if units := _units(_words(bracketed), is_after_name=True):
        return _only(units)
    return _only(_units(_words(re.sub(r"[(\[{<][^)\]}>]*", " ", text)), is_after_name=False))


def _words(text: str) -> list[str]:
    """Without what only says from when the time counts, as in "seconds of day"."""
    head, *tails = re.split(r"(?<![a-z])(?:since|from|after|of|past)(?![a-z])", text)
    for number, word in re.findall(r"(?<![a-z\d])(\d[\d.,]*)[ _]?([^\W\d_]+)", head):
        if word in SECONDS_PER and number != "1":
            raise ValueError(f"'{number} {word}' is no known unit of time")
    closing = re.findall(r"[^\W\d_]+", tails[-1])[1:][-1:] if tails else []
    units = [word for word in closing if word in SECONDS_PER or _COUNTS.fullmatch(word)]
    return re.findall(r"[^\W\d_]+", head) + units


def _units(words: list[str], is_after_name: bool) -> set[float]:
    units = set()
    for word in words:
        joined = re.fullmatch(
            rf"[a-z]*?(?:{_JOINED})(?!{_JOINED})(?:in)?(.+)|(?:t|in)(.+s|sec|min|hr)", word
        )
        unit = word if word in SECONDS_PER or not joined else joined[1] or joined[2]
        if _QUALIFIER.fullmatch(word) or _QUALIFIER.fullmatch(unit):
            is_after_name = is_after_name or bool(re.fullmatch(_NAME, word))
        elif unit in SECONDS_PER:
            units.add(SECONDS_PER[unit])
        elif is_after_name or _COUNTS.fullmatch(word) or (joined and joined[1]):
            raise ValueError(f"'{unit}' is no known unit of time")
    return units


def _only(units: set[float]) -> float | None:
    if len(units) > 1:
        raise ValueError("it names more than one unit of time")
    return next(iter(units), None)
