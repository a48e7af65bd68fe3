"""A scenario's C header, and a short PD that fits it."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from bsk_envs.scenario.limits import TorqueLimits
from bsk_envs.scenario.model import Scenario
from flight_export.c.comments import comment
from flight_export.signals import input_doc, usual_inputs

TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)
TEMPLATES.filters["literal"] = lambda value: f"{float(f'{value:.8g}')!r}f"


def header(
    scenario: Scenario, name: str, inputs: Mapping[str, int], state: str = "unsigned long steps;"
) -> str:
    """With the prefix `name`, inputs of these widths, and these members of the state."""
    return TEMPLATES.get_template("starter.h.jinja").render(
        _labels(scenario, name),
        period=scenario.timing.control_period,
        max_torque=TorqueLimits(scenario.spacecraft).per_axis.tolist(),
        inputs=inputs,
        comments={each: "\n".join(comment(input_doc(each), 4)) for each in inputs},
        state=state,
    )


def starter(scenario: Scenario, name: str, gains: Mapping[str, Any]) -> tuple[str, str]:
    """The header and the source of a PD with the gains of the law `pd`.

    On a rate task only that law's proportional gain is kept, which is a fraction of the limit.
    """
    if scenario.reference.is_rate:
        gains = {"kw": np.multiply(gains["kp"], TorqueLimits(scenario.spacecraft).per_axis)}
    per_axis = {each: [*np.broadcast_to(gains.get(each, 0), 3)] for each in ("kp", "kd", "kw")}
    source = TEMPLATES.get_template("starter.c.jinja").render(_labels(scenario, name) | per_axis)
    cones = {"keep_out": 4 * len(scenario.keep_out)} if scenario.keep_out else {}
    return header(scenario, name, usual_inputs(scenario) | cones), source


def _labels(scenario: Scenario, name: str) -> dict[str, Any]:
    # Nothing that a user wrote reaches the C, but for these few safe characters.
    return {"name": name, "scenario": re.sub(r"[^A-Za-z0-9 ._-]", "_", scenario.name)[:60]}
