"""The closed loop with a tracker that is slow, old or stuck."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest

from agents.classical.laws import law_from
from agents.evaluation.rollout import closed_loop, fly
from bsk_envs import load_scenario
from bsk_envs.maths.draws import Draws
from bsk_envs.sizing import flight_parameters, untuned_gains
from bsk_envs.world.episodes import World
from flight_export.monitor import Monitored
from flight_software.monitor.modes import Status

DRAWS = Draws.of_episodes(0, range(20))
AGILE = load_scenario(Path(__file__).parents[2] / "benchmarks" / "spacecraft" / "agile.toml")
LATE = {"attitude_period": "1 s", "attitude_latency": "0.4 s"}


def braking(scenario, **changes):
    parameters = flight_parameters(scenario).model_copy(update=changes)
    return law_from("braking", parameters, untuned_gains(scenario))


def flown(scenario, **changes):
    return fly(scenario, braking(scenario, **changes), DRAWS, "twin")


@pytest.mark.parametrize("table", ["sensors", "actual.sensors"], ids=["stated", "unstated"])
def test_a_slow_and_old_tracker_costs_no_time(table):
    late = flown(AGILE.with_overrides({f"{table}.{name}": time for name, time in LATE.items()}))
    assert late["held"].all()
    assert late["settling_s"].mean() < 1.02 * flown(AGILE)["settling_s"].mean()


def test_the_same_tracker_breaks_a_law_that_does_not_allow_for_it():
    scenario = AGILE.with_overrides({"actual": {"sensors": LATE}})
    assert flown(scenario, attitude_timing=None)["held"].mean() < 0.5


def test_a_scale_error_is_not_left_behind_as_a_bias():
    skewed = flown(AGILE.with_overrides({"sensors.gyro_scale_error": 0.02}))
    assert skewed["settling_s"].mean() < 1.03 * flown(AGILE)["settling_s"].mean()


def test_stated_quantisation_is_assumed_as_uniform_noise():
    changes = {"sensors.attitude_resolution": 0.012, "sensors.gyro_resolution": 0.003}
    stated = AGILE.with_overrides({"sensors.attitude_period": 1})
    plain, rounded = map(flight_parameters, (stated, stated.with_overrides(changes)))
    for before, after in ((plain.navigation, rounded.navigation), (plain.tracker, rounded.tracker)):
        assert after.attitude_noise**2 - before.attitude_noise**2 == pytest.approx(0.012**2 / 12)
        assert after.gyro_noise**2 - before.gyro_noise**2 == pytest.approx(0.003**2 / 12)


def test_the_monitor_passes_a_slow_tracker_and_reports_a_stuck_one():
    scenario = load_scenario("innocube", {"actual.sensors.attitude_period": 3})
    monitored, first = Monitored(braking(scenario), scenario), []
    is_stuck = np.arange(len(DRAWS))[:, None] % 2 == 1

    def controller(m, state):
        first.append(m.q_BN)
        return monitored(dataclasses.replace(m, q_BN=np.where(is_stuck, first[0], m.q_BN)), state)

    controller.state_size = monitored.state_size
    steps = round(flight_parameters(scenario).monitor.timeout / scenario.timing.control_period) + 3
    *_, last = closed_loop(World(scenario, len(DRAWS), "twin"), controller, DRAWS, steps)
    assert (last.state[:, :1] == np.where(is_stuck, Status.BAD_INPUT, Status.POLICY)).all()
