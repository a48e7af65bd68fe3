"""The check of the margins, for code whose state cannot be reached, and whether its gain is why."""

import dataclasses
import math
from collections.abc import Iterable

from agents.controller import Controller
from bsk_envs.scenario.model import Scenario
from slewlab.evaluation.controllers import ResolvedController
from slewlab.verification import margins
from slewlab.verification.corners import Corner, corners
from slewlab.verification.finding import Check
from slewlab.verification.injection import UnmeasurableError, measure_loop
from slewlab.verification.linearisation import steps_per_reading
from slewlab.verification.measured_loop import MeasuredLoop

LONGEST_FRAME = 20
"""The most control steps between attitude readings. Each takes six more episodes."""
_FLOWN_GAINS = (1.0, 1 / 4, 1 / 16, 1 / 64)
"""A loop that does not come to rest is measured with less gain, to learn whether that is why."""
_MOST_REDUCTION_DB = 48
_UNSTABLE = {
    "stable": False,
    "after_slew": "lost",
    "spectral_radius": math.inf,
    "gain_margin_db": [0.0, 0.0],
}
_UNSTABLE |= dict.fromkeys(("sensitivity_peak_db", "complementary_peak_db"), math.inf)
_UNSTABLE |= dict.fromkeys(("phase_margin_deg", "delay_margin_s"), 0.0)
_UNSTABLE |= dict.fromkeys(("disk_gain_margin_db", "disk_phase_margin_deg"), 0.0)


def injected_margins(scenario: Scenario, entrant: ResolvedController) -> Check:
    """Passes as `margins` does, by the same figures at the same corners."""
    controller, cases, loops = entrant.ready("twin"), corners(scenario), {}
    if (frame := max(steps_per_reading(each.scenario) for each in cases.values())) > LONGEST_FRAME:
        finding = (
            f"Attitude readings come up to {frame} control steps apart, and injection covers at "
            f"most {LONGEST_FRAME}."
        )
        return Check(margins.NAME, None, finding)
    for name, corner in cases.items():
        try:
            loops[name] = _at_the_most_gain(corner, controller)
        except UnmeasurableError as error:
            finding = f"The margins cannot be measured at the corner “{name}”: {error}."
            return Check(margins.NAME, None, finding, cause="its margins cannot be measured")
    stable = {name: loop for name, loop in loops.items() if loop and loop.flown_gain == 1}
    values = {name: stable[name].figures() if name in stable else _UNSTABLE for name in cases}
    curves = {name: loop.sensitivity.curve() for name, loop in stable.items()}
    check = margins.judge(scenario, values, ({}, curves, scenario.requirements.sensitivity_peak_db))
    check = dataclasses.replace(check, finding=f"{check.finding} They were found by injection.")
    if check.passed or not (reduction := _reduction_db(scenario, loops.values())):
        return check
    built, period = scenario.as_built, scenario.timing.control_period
    delay = built.sensors.latency + built.actuators.latency + period / 2
    modes = "the flexible modes or " * bool(built.spacecraft.modes)
    cause = f"gain is too high for {modes}the loop's delay"
    diagnosis = (
        f"The {cause}, which is {delay:g} s with the half period of the hold. With {reduction} dB "
        "less, it would stand the required rise in gain or delay."
    )
    return dataclasses.replace(
        check,
        finding=f"{check.finding} {diagnosis}",
        cause=f"its {cause}",
        advice=f"Divide the gains by {10 ** (reduction / 20):.2g} or more, or shorten the delay.",
    )


def _at_the_most_gain(corner: Corner, controller: Controller) -> MeasuredLoop | None:
    for gain in _FLOWN_GAINS:
        if loop := measure_loop(
            corner.scenario, controller, corner.inertia, corner.wheel_speeds, gain
        ):
            return loop
    return None


def _reduction_db(scenario: Scenario, loops: Iterable[MeasuredLoop | None]) -> int | None:
    """The least fall in gain with which every loop stands the required rise in gain and delay."""
    rise, delay = (
        10 ** (scenario.requirements.gain_margin_db / 20),
        margins.required_delay(scenario),
    )
    loops = list(loops)
    for reduction in range(_MOST_REDUCTION_DB + 1):
        gain = 10 ** (-reduction / 20)
        changes = (gain * rise, 0.0), (gain, delay), (gain, 0.0)
        if all(loop and loop.is_stable(*change) for change in changes for loop in loops):
            return reduction
    return None
