"""Quantities in files: a bare number is SI, and a string may carry a unit."""

import math
import re
from functools import cache
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*", re.DOTALL)
# Names with one-digit powers only, so that a unit is never an expression to evaluate.
_UNIT = re.compile(r"(?:(?:[^\W\d]+|%)(?:(?:\^|\*\*)-?\d)?(?:\s*[*/]\s*|\s+|$))+")
# Engineers' spellings that pint reads as something else: its "Nm" is a yarn count.
_SPELLINGS = (
    (r"(?<![^\W\d])([mkuµμ]?N)[-.]?m[-.]?s\b", r"\1*m*s"),
    (r"(?<![^\W\d])([mkuµμ]?N)[-.]?m\b", r"\1*m"),
    (r"\b(k?g)[-.]?([cm]?m)(?![a-z])", r"\1*\2"),
    (r"(?<=[ms])([23])\b", r"^\1"),
    (r"(?i)\brpm\b", "rpm"),
)
_SIGNS = str.maketrans({"·": "*", "⋅": "*", "²": "^2", "³": "^3", "°": "deg", "−": "-"})


@cache
def _registry() -> Any:
    import pint  # slow to load, and files of bare numbers never need it

    return pint.UnitRegistry()


def to_si(value: object, si_unit: str) -> float:
    """`value` as a finite number of `si_unit`. Angles count as a dimension: Hz is not rad/s."""
    example = (
        f'a number in {si_unit} or a string such as "1.5 {si_unit}"' if si_unit else "a number"
    )
    if isinstance(value, str):
        number = _parse(value, si_unit, example)
    elif (
        isinstance(value, bool) or not hasattr(value, "__float__") or getattr(value, "shape", None)
    ):
        raise ValueError(f"expected {example}, got {value!r}")
    else:
        number = float(value) if abs(value) < 1e300 else math.nan  # type: ignore[arg-type]
    if not math.isfinite(number):
        raise ValueError(f"must be a finite number, got {value!r}")
    return number


def _parse(text: str, si_unit: str, example: str) -> float:
    match = _QUANTITY.fullmatch(text.translate(_SIGNS))
    if not match:
        raise ValueError(f"expected {example}, got {text!r}")
    digits, unit = match.groups()
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", digits):
        raise ValueError(f"the comma in {text!r} may mark decimals or thousands; leave it out")
    number = float(digits.replace(",", "."))
    return number * _factor(unit, si_unit) if unit else number


@cache
def _factor(unit: str, si_unit: str) -> float:
    spelled = unit
    for pattern, replacement in _SPELLINGS:
        spelled = re.sub(pattern, replacement, spelled)
    wanted = si_unit or "a plain ratio"
    unknown = ValueError(f"unknown unit '{unit}'; use one that converts to {wanted}")
    if len(spelled) > 60 or not _UNIT.fullmatch(spelled):
        raise unknown
    try:
        factor, root = _registry().get_root_units(_registry().parse_units(spelled))
    except Exception:  # pint's parser raises many unrelated types
        raise unknown from None
    si_factor, si_root = _registry().get_root_units(_registry().parse_units(si_unit))
    if root != si_root:
        raise ValueError(f"the unit '{unit}' does not convert to {wanted}")
    return float(factor / si_factor)


def _in(si_unit: str) -> BeforeValidator:
    return BeforeValidator(lambda value: to_si(value, si_unit))


POSITIVE = Field(gt=0)
NON_NEGATIVE = Field(ge=0)

Number = Annotated[float, _in("")]
Amount = Annotated[Number, NON_NEGATIVE]
Fraction = Annotated[Number, Field(ge=0, le=1)]
Time = Annotated[float, _in("s"), NON_NEGATIVE]
Length = Annotated[float, _in("m")]
Area = Annotated[float, _in("m^2"), NON_NEGATIVE]
Mass = Annotated[float, _in("kg"), POSITIVE]
Angle = Annotated[float, _in("rad"), NON_NEGATIVE]
SignedRate = Annotated[float, _in("rad/s")]
Rate = Annotated[SignedRate, NON_NEGATIVE]
Frequency = Annotated[float, _in("Hz"), NON_NEGATIVE]
Torque = Annotated[float, _in("N*m"), NON_NEGATIVE]
Damping = Annotated[float, _in("N*m*s"), NON_NEGATIVE]
Inertia = Annotated[float, _in("kg*m^2")]
Density = Annotated[float, _in("kg/m^3"), NON_NEGATIVE]
MassMoment = Annotated[float, _in("kg*m"), NON_NEGATIVE]
Vector = tuple[Number, Number, Number]
