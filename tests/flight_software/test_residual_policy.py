"""A residual policy can override the law, and still cannot leave its caps or enter a cone."""

import numpy as np
import pytest

from agents.classical.laws import law_from
from agents.evaluation.rollout import fly
from bsk_envs import load_scenario
from bsk_envs.maths.draws import Draws
from bsk_envs.sizing import flight_parameters, untuned_gains
from bsk_envs.world.measurement import Measurement
from flight_software.maths import attitude
from flight_software.policy.network import Network, NetworkShape
from flight_software.policy.observer import Observer
from flight_software.policy.policy import LearnedPolicy
from slewlab.api.training import plan_run

RESIDUAL = {"observation.name": "residual"}


def constant(scenario, output, cells=()):
    """A policy whose network always gives `output`, and then `cells` for its memory."""
    observer, bias = Observer(flight_parameters(scenario)), np.array([*output, *cells], float)
    gains = np.full(len(cells), 0.25).tolist()
    shape = NetworkShape(inputs=observer.size, hidden=(), activation="tanh", memory_gains=gains)
    weights = np.zeros((observer.size + len(cells), len(bias)))
    return LearnedPolicy(observer, Network(shape, [(weights, bias)]))


def first_torque(controller, scenario, turn):
    m = Measurement.at_rest(scenario)
    m.q_BN[:] = attitude.from_rotation_vector(np.array([turn]))
    return controller(m, np.zeros((1, controller.state_size)))[0][0]


def test_it_adds_up_to_twice_the_torque_limit_in_a_slew_and_nothing_at_rest():
    scenario, turn = load_scenario("envisat-flex", RESIDUAL), [0.0, 1.0, 0.0]
    law = law_from("braking", flight_parameters(scenario), untuned_gains(scenario))
    own = first_torque(law, scenario, turn)
    assert own[1] == pytest.approx(-200)
    assert first_torque(constant(scenario, [0, 0, 0]), scenario, turn) == pytest.approx(own)
    pushed = constant(scenario, [0.1, 1, 0])
    assert first_torque(pushed, scenario, turn) == pytest.approx(own + np.array([40, 400, 0]))
    assert first_torque(pushed, scenario, [0.0, 0.0, 0.0]) == pytest.approx(0, abs=1e-9)


def test_a_memory_cell_is_a_first_order_lag():
    network = constant(load_scenario("envisat", RESIDUAL), [0, 0, 0], [0.2, -5]).network
    memory = np.zeros((1, 2))
    for _ in range(6):
        memory = network.forward(np.zeros((1, network.shape.inputs)), memory)[1]
    assert memory[0] == pytest.approx((1 - 0.75**6) * np.tanh([0.6, -15]))
    assert network.is_zero


def test_a_network_at_full_push_stays_under_the_rate_limit_and_out_of_the_cone():
    scenario = load_scenario("keep-out", RESIDUAL | {"task.rate_limit": "8 deg/s"})
    flown = fly(scenario, constant(scenario, [1, -1, 1]), Draws.of_episodes(0, range(32)), "twin")
    assert not flown["held"].any()  # so the network really had the authority
    assert 5 < flown["peak_rate_deg_s"].max() < 8
    assert flown["keep_out_margin_deg"].min() > 0


@pytest.mark.parametrize(
    ("scenario", "options", "expected"),
    [
        ("envisat-flex", {}, ("residual", True)),
        ("envisat", {}, ("guided", False)),
        ("envisat", {"recipe": "residual"}, ("residual", True)),
        ("envisat-flex", {"overrides": {"observation.name": "guided"}}, ("guided", False)),
        ("envisat-flex", {"narrow_envelope": True}, ("guided", False)),
    ],
)
def test_apg_trains_it_by_default_where_there_are_modes(scenario, options, expected):
    record = plan_run(scenario, "apg", **options)
    assert (record.training.observation.name, record.recipe.memory > 0) == expected


def test_training_is_not_shown_the_spacecraft_as_built():
    record = plan_run("envisat-flex", "apg", overrides={"actual.sensors.attitude_period": 2})
    assert record.scenario.actual
    assert record.training == plan_run("envisat-flex", "apg").training
