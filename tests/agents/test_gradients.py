import numpy as np
import pytest
import torch

from agents.actors import Actor, ActorSpec
from agents.algorithms.apg import EpisodeCost
from agents.algorithms.differentiable_twin import DifferentiableTwin
from agents.algorithms.gradient_damper import GradientDamper
from bsk_envs import load_scenario
from bsk_envs.draws import Draws
from bsk_envs.world import World

CASES = {
    "innocube": {"actuators.latency": 0.3, "actuators.initial_speed": 0.1, "sensors.latency": 0.1},
    "envisat-flex": {"perturbations.active": "all", "perturbations.disturbance": 0}
    | {"observation.estimator": True, "reward.vibration": 0.3},
    "largesat": {"actuators.viscous_friction": 5e-3, "actuators.initial_speed": 0.1}
    | {"envelope.active": "delay", "envelope.sizes": "random"},
    "cubesat6u-squad": {},
    "pyramid-rate": {},
}
DRAWS = Draws.of_episodes(0, range(4))


def set_up(name):
    scenario = load_scenario(
        name, {"observation.name": "tuned", "reward.name": "tuned", **CASES[name]}
    )
    cost = EpisodeCost(World(scenario, 4, DifferentiableTwin(scenario, 4, torch.float64)))
    torch.manual_seed(0)
    spec = ActorSpec(inputs=cost.observer.size, hidden=(8,), activation="silu", output="tanh")
    return scenario, cost, Actor(spec).double()


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_through_episodes_matches_finite_differences(name):
    _, cost, actor = set_up(name)
    cost(actor, DRAWS, 12).backward()
    for weight in actor.parameters():
        direction, ends = torch.randn_like(weight), []
        with torch.no_grad():
            for step in (1e-6, -2e-6, 1e-6):
                weight += step * direction
                ends.append(cost(actor, DRAWS, 12).item())
        assert (weight.grad * direction).sum() == pytest.approx(
            (ends[0] - ends[1]) / 2e-6, rel=1e-4
        )


def test_the_damper_gives_memory_the_plants_factor():
    damper = GradientDamper(load_scenario("innocube"), gamma=0.9, clip=2)
    memory = torch.ones(4, 2, requires_grad=True)
    (carried,) = damper.carry(memory)
    gradient = np.zeros((4, 10))
    gradient[:, 0] = 1, 1, 1, 13
    damped = damper(gradient, 1.0)
    carried.sum().backward()
    np.testing.assert_allclose(damped[:, 0], 0.9 * np.array([1, 1, 1, 8]))
    np.testing.assert_allclose(memory.grad[:, 0], damped[:, 0] / gradient[:, 0], rtol=1e-6)


def test_the_differentiable_twin_is_the_twin(rng):
    scenario, _, _ = set_up("innocube")
    plain = World(scenario, 4, "twin")
    ours = World(scenario, 4, DifferentiableTwin(scenario, 4, torch.float64))
    plain.reset(DRAWS), ours.reset(DRAWS)
    for torque in rng.uniform(-2e-3, 2e-3, (10, 4, 3)):
        expected, found = plain.step(torque)[1], ours.step(torch.tensor(torque))[1]
    np.testing.assert_allclose(found.q_BN, expected.q_BN, atol=1e-14)
