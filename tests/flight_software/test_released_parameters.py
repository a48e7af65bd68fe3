"""Runs from release 8717354 are sized on opening, and must get the values that they flew with."""

import json
from pathlib import Path

import pytest

from bsk_envs import load_scenario
from bsk_envs.compat.release_sizing import released_parameters
from flight_software.parameters import FlightParameters

FOLDER = Path(__file__).parent.parent / "fixtures" / "8717354"
CASES = json.loads((FOLDER / "parameters.json").read_text())


def leaves(value, path=""):
    if isinstance(value, dict | list):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return {k: x for key, each in items for k, x in leaves(each, f"{path}.{key}").items()}
    return {path: value} if isinstance(value, float) else {f"{path}={value}": 0}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["scenario"])
def test_it_is_sized_as_the_release_sized_it(case):
    found = released_parameters(load_scenario(FOLDER / case["scenario"], case["overrides"]))
    expected = FlightParameters.model_validate(case["parameters"])
    assert leaves(found.model_dump(mode="json")) == pytest.approx(
        leaves(expected.model_dump(mode="json")), rel=1e-9, abs=1e-12
    )
