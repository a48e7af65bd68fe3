"""The page of scenario fields, from their types, defaults and attribute docstrings.

A field's unit is that of its type in `bsk_envs.scenario.units`. A docstring that ends in a unit in
brackets, as "... [N·m].", states it instead.
"""

import inspect
import json
import math
import re
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo
from sphinx.pycode import ModuleAnalyzer

from bsk_envs.scenario.model import Scenario
from bsk_envs.scenario.own import OwnFunction
from bsk_envs.scenario.tables import Table
from docs.tools.markdown import table

_INTRODUCTION = """\
# Scenario fields

A scenario is a TOML file, and `--set table.field=value` changes a field for one command. A bare
number is in the unit given here. Where a field is converted to SI, a string may carry another unit,
such as `"6000 rpm"` or `"0.1 deg/s"`. A field with no default shown may be left out. A required
field is needed only if its table is there, and every scenario needs `[spacecraft]` and `[timing]`.
[Limits](reference.md#limits) gives the largest sizes."""
_READ_BY_THE_LOADER = {
    "": ("extends", "The preset or file to start from. The other fields change it."),
    "environment": (
        "satellite",
        "Which satellite to take from the file that `tle` names: its name, catalogue number or "
        "international designator.",
    ),
}
"""Keys that a file may have, and that are gone once it is loaded."""
_GUIDES = {
    "spacecraft.wheels": "[the wheel presets](reference.md#wheel-presets)",
    "reference": "[following your own profile]"
    "(own-spacecraft.md#following-your-own-attitude-profile) and "
    "[attitude files](attitude-files.md)",
    "reference.timeline": "[what to point at](orbit.md#what-to-point-at)",
    "reference.targets": "[what to point at](orbit.md#what-to-point-at)",
    "keep_out": "[your own cones](keep-out.md#your-own-cones)",
    "requirements": "[`slewlab verify`](verify.md)",
    "envelope": "[the envelope](models.md#the-envelope)",
    "margin_test": "[the spacecraft as built](as-built.md#changing-the-loop-in-flight)",
    "observation": "[guided policies](training.md#guided-policies) and "
    "[your own observations](extending.md)",
    "reward": "[your own costs](extending.md)",
    "perturbations": "[perturbations](models.md#perturbations)",
    "sensors.tracker": "[the tracker and its filter](orbit.md#the-tracker-and-its-filter)",
    "magnetorquers": "[momentum dumping](orbit.md#momentum-dumping)",
    "environment": "[the orbit](orbit.md#the-orbit)",
    "monitor": "[the safety monitor](flight-export.md#the-safety-monitor) and "
    "[the cone filter](keep-out.md#the-filter)",
    "controllers": "[the classical controllers](models.md#classical-controllers)",
}
_STATED_UNIT = re.compile(r" \[([^\[\],]+)\]\.$")


def page() -> str:
    """Every table of a scenario, with each field's unit, default and meaning."""
    return "\n\n".join([_INTRODUCTION, *sections(Scenario)]) + "\n"


def sections(model: type[Table], path: str = "", is_list: bool = False) -> Iterator[str]:
    """The paragraphs about a table, and then those about the tables within it."""
    heading = f"`[[{path}]]`" if is_list else f"`[{path}]`" if path else "Top level"
    yield f"{'###' if '.' in path else '##'} {heading}"
    if path:
        guide = f" See {_GUIDES[path]}." if path in _GUIDES else ""
        yield inspect.cleandoc(model.__doc__ or "") + guide
    rows: list[list[str]] = []
    inner: list[str] = []
    if path in _READ_BY_THE_LOADER:
        name, meaning = _READ_BY_THE_LOADER[path]
        rows.append([f"`{name}`", "", "", meaning])
    for name, field in model.model_fields.items():
        meaning, nested = _docstring(model, name), _table_in(field)
        if nested:
            inner += sections(nested, f"{path}.{name}".lstrip("."), field.default == ())
        if meaning:
            rows.append(_row(name, field, meaning))
        elif not nested:
            raise ValueError(f"{model.__name__}.{name} needs a docstring that says what it means")
    if rows:
        yield table(["field", "unit", "default", "meaning"], rows)
    yield from inner


def _docstring(model: type[Table], name: str) -> str:
    for owner in model.__mro__:
        if name in inspect.get_annotations(owner):
            docstrings = ModuleAnalyzer.for_module(owner.__module__).find_attr_docs()
            return " ".join(" ".join(docstrings.get((owner.__qualname__, name), ())).split())
    return ""


def _parts(field: FieldInfo) -> list[Any]:
    """The field's type, and every type and validator within it."""
    parts = [field.annotation, *field.metadata]
    for part in parts:  # which grows as it is walked
        parts.extend(get_args(part))
    return parts


def _table_in(field: FieldInfo) -> type[Table] | None:
    tables = (x for x in _parts(field) if isinstance(x, type) and issubclass(x, Table))
    return next((each for each in tables if each is not OwnFunction), None)


def _row(name: str, field: FieldInfo, meaning: str) -> list[str]:
    parts = _parts(field)
    keywords = (getattr(getattr(each, "func", None), "keywords", {}) for each in parts)
    unit = next((each["si_unit"] for each in keywords if "si_unit" in each), "")
    unit = unit.replace("*", "·").replace("^2", "²").replace("^3", "³")
    if stated := _STATED_UNIT.search(meaning):
        unit, meaning = stated[1], meaning[: stated.start()] + "."
    choices = [f"`{x}`" for each in parts if get_origin(each) is Literal for x in get_args(each)]
    if len(choices) > 1 and not all(each in meaning for each in choices):
        meaning += f" The choices are {', '.join(choices[:-1])} and {choices[-1]}."
    return [f"`{name}`", unit, _default(field, unit), meaning]


def _default(field: FieldInfo, unit: str) -> str:
    if field.is_required():
        return "required"
    value = field.default
    if value in (None, "", (), {}):
        return ""
    if not isinstance(value, float):
        return f"`{json.dumps(value)}`"
    if unit in ("rad", "rad/s") and value != round(value, 6):
        return f'`"{math.degrees(value):g} {unit.replace("rad", "deg")}"`'
    return f"`{value:g}`"
