"""The corners of the uncertainty, at which the loop must have its margins."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bsk_envs.scenario.model import MAX_ATTITUDE_STEPS, MAX_LATENCY_STEPS, Scenario
from bsk_envs.scenario.service import full_sizes, stored_momenta
from bsk_envs.support.errors import InputError
from flight_software.maths.arrays import Floats
from slewlab.verification import worst_case

_MOMENTUM_CASES = 3
"""How many of the directions in which the wheels can store the most."""
_PATTERNS = {"low": (-1, -1), "high": (1, 1), "low and high": (-1, 1), "high and low": (1, -1)}
"""The signs of the errors in frequency of every first and second mode, from the slowest up.

Alternate signs bring neighbouring modes together.
"""


@dataclass(frozen=True)
class Corner:
    """A spacecraft at an extreme. The scenario's `[actual]` has its modes and its sensors."""

    scenario: Scenario
    inertia: Floats
    """[kg·m²]"""
    wheel_speeds: Floats | None = None
    """At the start of the slew [rad/s]."""


def corners(scenario: Scenario) -> dict[str, Corner]:
    """The spacecraft as built, and then the extremes of inertia, momentum, modes and readings.

    Each of those four is taken with the others nominal. A mode's three errors are combined.
    """
    built, sizes = scenario.as_built, full_sizes(scenario)
    nominal = built.spacecraft.inertia_matrix
    found = {"nominal": Corner(scenario, nominal)}
    ends = worst_case.physical_inertia(scenario, np.array([[-1.0] * 3, [1.0] * 3]))
    if not np.allclose(ends[0], ends[1], atol=0):
        found |= {"lightest": Corner(scenario, ends[0]), "heaviest": Corner(scenario, ends[1])}
    envelope = sizes["momentum"] * scenario.requirements.envelope
    if share := max(envelope, built.actuators.initial_speed):
        for index, speeds in enumerate(stored_momenta(built, share)[:_MOMENTUM_CASES], 1):
            found[f"stored momentum {index}"] = Corner(scenario, nominal, speeds)
    if scenario.requirements.envelope:
        for name, changed in (*_with_other_modes(scenario), *_with_other_readings(scenario)):
            found[name] = Corner(changed, nominal)
    return found


def with_modes(scenario: Scenario, modes: list[dict[str, object]]) -> Scenario:
    """The scenario with these modes as built, of which the controller is not told."""
    return scenario.with_overrides({"actual.spacecraft.modes": modes})


def _with_other_modes(scenario: Scenario) -> Iterator[tuple[str, Scenario]]:
    modes, sizes = scenario.as_built.spacecraft.modes, full_sizes(scenario)
    frequency, coupling = sizes["modal-frequency"], sizes["modal-coupling"]
    damping = 1 + sizes["modal-damping"]
    ranks = np.argsort(np.argsort([mode.frequency for mode in modes]))

    def changed(signs: tuple[int, int], coupling: float, damping: float) -> Scenario:
        own: list[dict[str, object]] = [
            {
                "coupling": [(1 + coupling) * each for each in mode.coupling],
                "frequency": (1 + frequency * signs[rank % 2]) * mode.frequency,
                "damping": min(damping * mode.damping, 1.0),
            }
            for mode, rank in zip(modes, ranks, strict=True)
        ]
        return with_modes(scenario, own)

    patterns = list(_PATTERNS.items())[: 2 * len(modes)]
    frequencies = {f"modal frequencies {name}": signs for name, signs in patterns}
    couplings = {", couplings strong": coupling, ", couplings weak": -coupling}
    if not (frequency or coupling or damping > 1):
        return
    for first, signs in (frequencies if frequency else {"modes": (0, 0)}).items():
        for second, error in (couplings if coupling else {"": 0.0}).items():
            try:
                yield first + second, changed(signs, error, 1 / damping)
            except InputError:  # so strong a coupling would leave the hub no inertia
                continue
    if damping > 1:
        yield "modal damping high", changed((0, 0), 0.0, damping)


def _with_other_readings(scenario: Scenario) -> Iterator[tuple[str, Scenario]]:
    table, sizes = scenario.as_built.sensors, full_sizes(scenario)
    period = scenario.timing.control_period
    if added := sizes["attitude-period"]:
        slower = min(max(table.attitude_period, period) + added, MAX_ATTITUDE_STEPS * period)
        changes = {"actual.sensors.attitude_period": slower}
        yield "slower attitude readings", scenario.with_overrides(changes)
    if added := sizes["attitude-age"]:
        older = min(max(table.attitude_latency, table.latency) + added, MAX_LATENCY_STEPS * period)
        changes = {"actual.sensors.attitude_latency": older}
        yield "older attitude readings", scenario.with_overrides(changes)
