import numpy as np
import pytest
import torch

import slewlab
from agents.classical.laws import make_law
from agents.evaluation.metrics import Scorekeeper
from agents.evaluation.rollout import closed_loop, fly, record
from agents.policies.actors import Actor, ActorSpec
from agents.policies.policy import Policy
from bsk_envs import load_scenario
from bsk_envs.maths.draws import ChosenStarts, Draws
from bsk_envs.scenario.envelope import NARROW_EFFECTS
from bsk_envs.scenario.service import alone, together
from bsk_envs.sizing import flight_parameters, untuned_gains
from bsk_envs.tasks.observations import Observer
from bsk_envs.world.episodes import World
from bsk_envs.world.measurement import Measurement
from flight_software.maths import attitude
from flight_software.messages import HEALTHY
from flight_software.monitor.monitor import CRUISE_FRACTION
from flight_software.navigation.navigator import Navigator

DRAWS = Draws.of_episodes(0, range(40))


def untuned(scenario):
    return make_law("braking", scenario, untuned_gains(scenario))


def estimated(scenario, steps):
    """The world, and the law's state estimate after flying in it."""
    law, navigator = untuned(scenario), Navigator(flight_parameters(scenario))
    world = World(scenario, len(DRAWS), "twin")
    *_, before, last = closed_loop(world, law, DRAWS, steps)
    state = law.layout.split(before.state).law.navigation
    return world, navigator.update(last.measured, before.torque, HEALTHY, state)[0]


def test_a_turn_about_one_axis_is_nearly_bang_bang():
    changes = {"spacecraft.inertia": [1e5] * 3, "timing.integration_step": 0.5}
    scenario, q_BR = load_scenario("envisat", changes), attitude.from_rotation_vector(np.eye(3)[:1])
    start = ChosenStarts(DRAWS.keys[:1], 1.0 * q_BR, 1e5 * np.eye(3)[None])
    law = make_law("braking", scenario, {"share": 0.98, "horizon": 1})
    settling = record(scenario, law, start, "basilisk").metrics["settling_s"]
    assert settling == pytest.approx(2 * np.sqrt(1e5 / 200), abs=2)


def test_it_learns_the_inertia_and_the_delay(skewed):
    changes = {"envelope.active": ["inertia", "delay", "goals"], "envelope.delay": 0.7}
    world, estimate = estimated(skewed.with_overrides(changes), 360)
    hubs = (world.inertia - skewed.spacecraft.moving_inertia).reshape(-1, 9)
    assert np.median(np.abs(estimate.fit.inertia - hubs).max(axis=1)) < 0.01 * 2.5
    assert np.median(estimate.fit.delay) == pytest.approx(0.7, abs=0.03)


def test_it_learns_a_misalignment_that_it_must_withstand():
    scenario = load_scenario("envisat", {"perturbations.active": "torque-misalignment"})
    angles = np.linalg.norm(estimated(scenario, 80)[1].fit.misalignment, axis=1)
    assert np.sqrt(np.mean(angles**2)) == pytest.approx(np.radians(10), rel=0.25)


@pytest.mark.parametrize("name", ["innocube", "cubesat6u-squad", "cubesat-rate"])
def test_it_holds_with_all_effects_together(name):
    scenario = load_scenario(name)
    assert fly(together(scenario), untuned(scenario), DRAWS, "twin")["held"].all()


@pytest.mark.parametrize("fault", ["gyro-noise", "gyro-bias", "gyro-drift"])
def test_it_survives_a_gyro_fault(fault):
    scenario = load_scenario("envisat", {"perturbations.active": fault})
    assert fly(scenario, untuned(scenario), DRAWS, "twin")["held"].all()


def test_its_torque_stays_finite_while_a_wild_gyro_spins_it_up():
    scenario = load_scenario("innocube", {"perturbations.active": "gyro-drift"})
    flown = fly(scenario, untuned(scenario), Draws.of_episodes(5, range(400)), "twin")
    assert np.isfinite(flown["effort_nms"]).all()


@pytest.mark.parametrize("bias", [0, 5, -5])
def test_a_guided_policy_cruises_under_the_rate_limit_whatever_it_asks(skewed, bias):
    changes = {"task.rate_limit": "2 deg/s", "observation.name": "guided", "timing.duration": 200}
    scenario = alone(skewed.with_overrides(changes), "inertia")
    actor = Actor(ActorSpec(inputs=Observer(scenario).size, hidden=(4,), activation="tanh"))
    actor.silence()
    actor.network[-1].bias.data += bias
    flown = fly(scenario, Policy(scenario, actor), DRAWS, "twin")
    assert 2 * (CRUISE_FRACTION - 0.02) < flown["peak_rate_deg_s"].max() < 2
    if not bias:
        law = fly(scenario, untuned(scenario), DRAWS, "twin")
        np.testing.assert_allclose(flown["effort_nms"], law["effort_nms"], rtol=2e-3)


def test_tuning_finds_a_quicker_law_than_the_untuned_one():
    scenario = load_scenario("innocube")
    laws = {"tuned": "braking", "untuned": untuned(scenario)}
    flown = slewlab.compare(scenario, laws, episodes=200, backend="twin", envelope=True)
    tuned, plain = flown.envelope["all together"].values()
    assert tuned["held"].mean() >= 0.99
    assert tuned["settling_s"].mean() < 0.97 * plain["settling_s"].mean()


def test_a_limit_cycle_may_converge_but_does_not_hold():
    scenario = load_scenario("innocube")

    def at(degrees):
        m = Measurement.at_rest(scenario.spacecraft, 2)
        m.q_BN = attitude.from_rotation_vector(np.radians(degrees)[:, None] * np.eye(3)[0])
        return m

    keeper = Scorekeeper(scenario, at([0, 0]), 50)
    for step in range(1, 51):
        keeper.record(at([2 * (step % 2), 2 * (step < 45)]), np.zeros((2, 3)), np.zeros((2, 3)))
    assert (keeper.metrics()["converged"].tolist(), keeper.metrics()["held"].tolist()) == (
        [1, 1],
        [0, 1],
    )


def test_a_perfect_gyro_is_not_taken_for_biased_in_a_slew():
    _, estimate = estimated(scenario := load_scenario("cubesat6u-slerp"), 75)
    *_, last = closed_loop(World(scenario, len(DRAWS), "twin"), untuned(scenario), DRAWS, 75)
    assert np.degrees(np.abs(estimate.omega - last.truth.omega_BN_B)).mean() < 3e-5


def test_ringing_modes_are_cancelled_across_a_whole_period_of_delay():
    scenario = together(load_scenario("envisat-flex", {"timing.integration_step": 0.25}), "full")
    scenario = scenario.with_overrides({"envelope.active": NARROW_EFFECTS})
    law = make_law("braking", scenario, {"share": 0.98, "horizon": 1.47, "reserve": 0.7})
    assert fly(scenario, law, DRAWS, "twin")["held"].all()


def test_no_residual_takes_a_body_with_full_wheels_past_its_rate_limit(skewed):
    changes = {"spacecraft.inertia": [1.2, 3.0, 2.6], "task.rate_limit": 0.08, "task.tumble": 0}
    scenario = alone(skewed.with_overrides(changes | {"observation.name": "guided"}), "momentum")
    actor = Actor(ActorSpec(inputs=Observer(scenario).size, hidden=(), activation="tanh"))
    actor.silence()
    actor.network[0].bias.data[:] = torch.tensor([0.9, -0.9, 0.3])
    metrics = fly(scenario, Policy(scenario, actor), Draws.of_episodes(0, range(200)), "twin", 80)
    assert np.radians(metrics["peak_rate_deg_s"].max()) < 0.08


def test_modes_that_a_noisy_gyro_starts_wrongly_are_put_right():
    changes = {"timing.integration_step": 0.25, "perturbations.active": ["gyro-noise"]}
    scenario = load_scenario("envisat-flex", changes)
    law = make_law("braking", scenario, {"share": 0.98, "horizon": 1.47, "reserve": 0.7})
    assert fly(scenario, law, DRAWS, "twin")["held"].all()


def test_a_noisy_gyro_does_not_shake_it_out_of_the_hold():
    # Noise of 0.027°/s on each axis, where the rate must stay under 0.1°/s.
    law, stored = "braking:share=1,horizon=2", {"actuators.initial_speed": 0.2}
    flown = slewlab.compare(
        "innocube-flown", [law], episodes=100, backend="twin", overrides=stored
    ).metrics[law]
    assert flown["held"].all()
    assert flown["final_rate_error_deg_s"].mean() < 0.027
