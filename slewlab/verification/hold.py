"""A long stay at a fixed goal, where drift and limit cycles show."""

from dataclasses import dataclass

import numpy as np

from agents.controller import Controller
from agents.evaluation.rollout import Instant, fly_and_log
from bsk_envs.maths.draws import Draws
from bsk_envs.scenario.model import MAX_LATENCY_STEPS, Scenario
from bsk_envs.scenario.service import with_duration, with_few_goals
from flight_software.maths.arrays import Array, Floats, norm

EPISODES = 4
HOLD_STEPS, _LONGEST_HOLD_STEPS = 2_500, 20_000
SKEW_TURN = [1.0, -1.2, 0.8]
"""A slew of 101° that moves all three axes, as a rotation vector [rad]."""


def at_fixed_goal(scenario: Scenario) -> Scenario:
    """The scenario with the identity for its goal, or a rate command that ends at zero.

    The identity may lie in a cone, so with cones a goal that is not stated is drawn. A fixed
    attitude may blind a tracker for good, so that has no outages.
    """
    if scenario.sensors.tracker:
        scenario = _never_blind(scenario)
    if not scenario.reference.is_rate:
        kind = (
            "random" if scenario.keep_out and scenario.reference.kind != "identity" else "identity"
        )
        return scenario.with_overrides({"reference.kind": kind, "task.start": "random"})
    first = scenario.reference.commands[0].model_dump() | {"time": 0}
    stop = {"time": scenario.timing.duration / 4, "rate": [0, 0, 0]}
    return scenario.with_overrides({"reference.commands": [first, stop]})


def _never_blind(scenario: Scenario) -> Scenario:
    """The scenario without `sensors.tracker`, and with the attitude filter still running.

    The filter runs where the drawing's readings are old, so the drawing alone gets older ones. A
    controller keeps the flight parameters that it has, and the readings as built do not change.
    """
    table = scenario.sensors
    older = min(
        table.latency + scenario.timing.step, MAX_LATENCY_STEPS * scenario.timing.control_period
    )
    return scenario.with_overrides(
        {
            "sensors.tracker": None,
            "sensors.attitude_latency": max(table.attitude_latency, older),
            "actual.sensors.tracker": None,
            "actual.sensors.attitude_latency": scenario.as_built.sensors.attitude_latency,
        }
    )


def one_slew(scenario: Scenario) -> Scenario:
    """The scenario with one fixed goal in each episode."""
    return with_few_goals(at_fixed_goal(scenario), 1)


def with_long_hold(scenario: Scenario) -> Scenario:
    """One slew, and then three more episodes at its goal, or at least 2,500 steps."""
    first = scenario.timing.steps
    stay = max(HOLD_STEPS, min(3 * first, _LONGEST_HOLD_STEPS))
    return with_duration(one_slew(scenario), first + stay)


@dataclass(frozen=True)
class Hold:
    """From the end of an ordinary episode on: a row per step and a column per episode, in SI."""

    t: Floats
    angle_error: Floats
    rate_error: Floats
    torque: Floats

    @property
    def drift(self) -> float:
        """The largest trend in attitude error over the second half [rad/s]."""
        half = slice(len(self.t) // 2, None)
        return float(np.polyfit(self.t[half], self.angle_error[half], 1)[0].max())

    @property
    def cycle(self) -> float:
        """The largest rate error over the last tenth [rad/s], by when transients have died."""
        return float(self.rate_error[-len(self.t) // 10 :].max())


def hold(scenario: Scenario, controller: Controller, seed: int, backend: str) -> Hold:
    """The flight of `with_long_hold`."""
    first, period = scenario.timing.steps, scenario.timing.control_period
    draws, fixed = Draws.of_episodes(seed, np.arange(EPISODES)), with_long_hold(scenario)
    steps = fixed.timing.steps
    flight = fly_and_log(fixed, controller, draws, backend, steps, _errors_and_torque, first)
    t = np.multiply(np.arange(first, steps + 1), period)
    return Hold(t, *(each[..., 0] for each in flight.log))


def _errors_and_torque(instant: Instant) -> list[Array]:
    truth = instant.truth
    return [truth.angle_error[:, None], truth.rate_error[:, None], norm(instant.torque)]
