"""A dead wheel is found from commands and tachometers, and a working one never is."""

from pathlib import Path

import numpy as np
import pytest

from agents.classical.laws import make_law
from agents.evaluation.rollout import fly
from bsk_envs import InputError, load_scenario
from bsk_envs.dynamics.basilisk import TorqueSpreader
from bsk_envs.maths.draws import Draws
from bsk_envs.scenario.limits import TorqueLimits
from bsk_envs.scenario.service import alone, conditions
from bsk_envs.sizing import flight_parameters, untuned_gains
from bsk_envs.world.episodes import World
from flight_software.control.allocation import Allocation
from flight_software.navigation.wheel_faults import WheelFaultDetector

FILE = Path(__file__).parents[2] / "benchmarks" / "spacecraft" / "agile.toml"
PLAIN = load_scenario(FILE)
AGILE = PLAIN.with_overrides({"requirements.wheel_failure": True})
EFFECTS = ["delay", "friction", "wheel-torque", "wheel-tilt", "momentum", "wheel-failure"]
HARDWARE = {
    "ideal": {},
    "late": {"actuators.latency": 0.3, "sensors.latency": 0.1},
    "ramp": {"actuators.ramp_time": 1.5},
    "speed loop": {"actuators.command": "speed", "actuators.speed_loop_time": 1},
    "both": {"actuators.command": "speed", "actuators.ramp_time": 0.8},
    "spikes": {"sensors.wheel_spike_probability": 0.05, "sensors.wheel_spike_size": 3},
    "coarse": {"sensors.wheel_speed_resolution": "20 rpm"},
    "full": {"actuators.initial_speed": 1},
}


def exercised(scenario, episodes=48, steps=150):
    """The world, and the wheels' health at each step, under torques of any size and duration."""
    world, rng = World(scenario, episodes, "twin"), np.random.default_rng(0)
    limits, action, health = TorqueLimits(scenario.spacecraft), np.zeros((episodes, 3)), []
    world.reset(Draws.of_episodes(0, range(episodes)))
    chance = np.geomspace(0.02, 1, episodes)[:, None]
    for _ in range(steps):
        new = rng.normal(size=action.shape) * 10 ** rng.uniform(-1.5, 0.5, (episodes, 1))
        action = np.where(rng.random((episodes, 1)) < chance, new, action)
        health.append(world.step(limits.limit(limits.to_torque(action)))[1].wheel_health)
    return world, np.array(health)


@pytest.mark.parametrize("dead", range(4))
def test_the_reallocation_is_basilisks_own_without_that_wheel(dead, rng):
    torque, health = 0.05 * rng.normal(size=(20, 3)), np.tile(np.arange(4) != dead, (20, 1)) * 1.0
    failing = PLAIN.with_overrides({"actuators.failure": {"wheel": dead}})
    allocation = Allocation(flight_parameters(AGILE).actuators)
    motors = allocation.wheel_torques(torque, health)
    np.testing.assert_allclose(motors, torque @ TorqueSpreader(failing, True).matrix(), atol=1e-12)
    assert not motors[:, dead].any()
    limited = TorqueLimits(PLAIN.spacecraft).limit(10 * torque, health)
    assert np.abs(allocation.wheel_torques(limited, health)).max() == pytest.approx(0.1)


@pytest.mark.parametrize("hardware", HARDWARE)
def test_only_the_dead_wheel_is_isolated_and_only_after_it_died(hardware):
    changes = {"envelope.active": EFFECTS, "envelope.sizes": "mixed", "timing.duration": 30}
    world, health = exercised(AGILE.with_overrides(changes | HARDWARE[hardware]))
    time = 0.2 * np.arange(len(health))[:, None, None]
    is_dead = world.failures.wheel & (time >= world.failures.time)
    assert (health[~is_dead] == 1).all()
    # A torque that turns about within the loop's lag shows nothing, so only the slower ones count.
    slow = is_dead[-1, :24]
    assert slow.sum() > 3
    assert (health[-1, :24][slow] == 0).mean() > 0.5


@pytest.mark.parametrize(
    "untold", [{"actual.actuators.latency": 3}, {"margin_test": {"gain": 0.4}}], ids=str
)
def test_a_fault_that_all_wheels_share_isolates_none(untold):
    world = World(AGILE.with_overrides(untold), 1, "twin")
    world.reset(Draws.of_episodes(0, [0]))
    for _ in range(30):
        assert world.step(np.array([[0.08, 0, 0.06]]))[1].wheel_health.all()


def test_the_simulator_does_not_reallocate_and_the_flight_software_does_in_time():
    torque, died = np.array([[0.05, 0.01, 0.03]]), {"actual.actuators.failure": {"wheel": 0}}
    hub = PLAIN.spacecraft.inertia_matrix - PLAIN.spacecraft.moving_inertia

    def delivered(scenario):
        world = World(scenario.with_overrides(died), 1, "basilisk")
        world.reset(Draws.of_episodes(0, [0]))
        rates = [np.zeros(3), *(world.step(torque)[0].omega_BN_B[0] for _ in range(20))]
        return np.diff(rates, axis=0) @ hub / 0.2

    axes = PLAIN.spacecraft.wheel_axes
    missing = (torque @ np.linalg.pinv(axes))[0, 0] * axes[0]
    np.testing.assert_allclose(delivered(PLAIN), np.tile(torque - missing, (20, 1)), atol=1e-9)
    # Wheel 0 is asked for 0.436 of its limit, so S grows by (0.85 × 0.436 - 0.015)/2 of the
    # threshold in each step after the first.
    expected = np.where(np.arange(20)[:, None] < 7, torque - missing, torque)
    np.testing.assert_allclose(delivered(AGILE), expected, atol=1e-9)


def test_bad_readings_isolate_nothing_and_do_not_stick():
    detector = WheelFaultDetector(flight_parameters(AGILE))
    state = detector.layout.split(np.zeros((1, detector.layout.size)))
    for bad in [np.nan, np.inf, -1e30] * 5:
        state = detector.update(np.array([[bad, 10.0, -10, 10]]), state)
        state = detector.command(np.array([[0.1, 0, 0]]), state)
    assert not state.is_isolated.any()
    assert all(np.isfinite(part).all() for part in state)


def test_braking_holds_with_any_wheel_dead_as_it_could_not_unaided():
    draws, flown = Draws.of_episodes(0, range(64)), alone(AGILE, "wheel-failure")
    assert flown.timing.duration > AGILE.timing.duration
    law = make_law("braking", AGILE, untuned_gains(AGILE))
    aided = fly(flown, law, draws, "twin")
    assert aided["held"].all()
    law.parameters = flight_parameters(PLAIN)  # so the world runs no fault detection for it
    assert fly(flown, law, draws, "twin")["settling_s"].mean() > 1.1 * aided["settling_s"].mean()


def test_the_condition_comes_with_the_requirement_which_needs_a_spare_for_every_wheel():
    assert set(conditions(AGILE)) - set(conditions(PLAIN)) == {"wheel-failure"}
    with pytest.raises(InputError, match="wheel_failure: needs four wheels or more"):
        load_scenario("innocube", {"requirements.wheel_failure": True})
    axes = {f"spacecraft.wheels.{k}.axis": np.eye(3)[k % 3].tolist() for k in range(4)}
    with pytest.raises(InputError, match=r"without wheel 1, .* do not span three axes"):
        AGILE.with_overrides(axes)
