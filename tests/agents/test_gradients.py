import numpy as np
import pytest
import torch

from agents.algorithms.episode_gradient import EpisodeGradient
from agents.algorithms.torch_gradient import DifferentiableTwin, EpisodeCost, GradientDamper
from agents.policies.actors import Actor, ActorSpec
from bsk_envs import load_scenario
from bsk_envs.maths.draws import Draws
from bsk_envs.world.episodes import World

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


HARDWARE = {
    "actuators": {"ramp_time": 0.5, "command": "speed", "coulomb_friction": 1e-5, "latency": 0.1}
    | {"failure": {"wheel": 1, "time": 0.3}},
    "sensors": {"gyro_ripple": 0.02, "wheel_spike_probability": 0.1, "wheel_spike_size": 5},
    "environment.slow_torque": 1e-3,
}
SERVICE = {"observation.name": "guided", "envelope.active": "all", "envelope.sizes": "random"}


@pytest.mark.parametrize(
    ("name", "changes", "activation"),
    [
        *zip(CASES, CASES.values(), ("silu", "tanh", "relu", "elu", "leaky-relu"), strict=True),
        ("envisat", {"perturbations.active": "all"}, "sigmoid"),
        ("innocube", SERVICE, "silu"),
        ("envisat-flex", SERVICE | {"observation.name": "residual"}, "silu"),
        ("pyramid-rate", HARDWARE, "silu"),
    ],
)
def test_the_compiled_gradient_is_torchs(name, changes, activation):
    scenario = load_scenario(name, {"observation.name": "tuned", "reward.name": "tuned", **changes})
    draws = Draws.of_episodes(0, range(70))  # a whole block and part of another
    cost = EpisodeCost(World(scenario, 70, DifferentiableTwin(scenario, 70, torch.float64)))
    sizes = {"inputs": cost.observer.size, "errors": cost.observer.error_size, "hidden": (8, 12)}
    sizes["memory_gains"] = (0.1, 0.4) * (scenario.observation.name == "residual")
    torch.manual_seed(0)
    actor = Actor(ActorSpec(**sizes, activation=activation, output="tanh", reach=1.1))
    (expected := cost(actor, draws, 12)).backward()
    gradients = [torch.cat([each.grad.ravel() for each in actor.parameters()])]
    compiled = EpisodeGradient(scenario, actor.spec, 70, 12)
    for threads in (1, 2):
        actor.zero_grad()
        assert compiled(actor, draws, threads) == pytest.approx(expected.item(), rel=1e-5)
        gradients.append(torch.cat([each.grad.ravel() for each in actor.parameters()]))
    assert (gradients[1] - gradients[0]).norm() < 1e-3 * gradients[0].norm()
    assert torch.equal(gradients[1], gradients[2])
