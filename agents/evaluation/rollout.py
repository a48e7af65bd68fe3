"""The one loop that flies any controller on either back end."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from agents.controller import Controller
from agents.evaluation.metrics import Metrics, Scorekeeper
from bsk_envs.maths.arrays import Floats, as_numpy, like
from bsk_envs.maths.draws import Draws
from bsk_envs.scenario.limits import ACTION_SIZE, TorqueLimits
from bsk_envs.scenario.model import Scenario
from bsk_envs.scenario.scales import Scales
from bsk_envs.scenario.service import active_sizes, episode_steps, extra_time, half_turn_time
from bsk_envs.support.errors import SimulationError
from bsk_envs.world.episodes import World
from bsk_envs.world.measurement import Measurement

_LONGEST_TRIAL = 4_000


@dataclass(frozen=True)
class Instant:
    """A control step of a batch of episodes, with the torque commanded from then on [N·m]."""

    truth: Measurement
    measured: Measurement
    torque: Floats
    state: Floats
    """The controller's, after this step."""


@dataclass(frozen=True)
class Trajectory:
    """One episode, a row per control step from t = 0 [s]."""

    t: Floats
    truth: Measurement
    torque: Floats
    inertia: Floats
    metrics: dict[str, float]


def closed_loop(
    world: World, controller: Controller, draws: Draws, steps: int
) -> Iterator[Instant]:
    """The `steps` + 1 instants of a batch of episodes. The last torque is never applied."""
    limits = TorqueLimits(world.scenario.spacecraft)
    truth, measured = world.reset(draws)
    state = like(np.zeros((len(draws), controller.state_size)), truth.q_BN)
    for step in range(steps + 1):
        wanted, state = controller(measured, state)
        wanted = like(wanted, truth.q_BN)
        if not np.isfinite(as_numpy(wanted)).all():
            raise SimulationError(f"the controller's torque is not finite at control step {step}.")
        torque = limits.limit(wanted)
        yield Instant(truth, measured, torque, state)
        if step < steps:
            truth, measured = world.step(torque)


def score(scenario: Scenario, instants: Iterator[Instant], steps: int) -> Metrics:
    """The metrics of the instants of `closed_loop`."""
    limit = TorqueLimits(scenario.spacecraft).per_axis
    before = next(instants)
    keeper = Scorekeeper(scenario, before.truth, steps)
    for instant in instants:
        keeper.record(instant.truth, before.torque / limit, before.torque)
        before = instant
    return keeper.metrics()


def fly(
    scenario: Scenario, controller: Controller, draws: Draws, backend: str, steps: int | None = None
) -> Metrics:
    """The metrics of the episodes of `draws`, each whole or cut to `steps`."""
    steps = steps or episode_steps(scenario)
    world = World(scenario, len(draws), backend)
    return score(scenario, closed_loop(world, controller, draws, steps), steps)


def settled_steps(scenario: Scenario, share: float = 1.0) -> int:
    """How much of an episode is enough to judge a controller by; a quick one needs a `share`."""
    timing = scenario.timing
    if scenario.reference.kind not in ("random", "identity") or scenario.spacecraft.modes:
        return min(timing.steps, _LONGEST_TRIAL)
    time = max(3 * Scales.of(scenario).slew_time, 2.2 * half_turn_time(scenario))
    time += extra_time(scenario, active_sizes(scenario))
    return min(timing.steps, math.ceil(share * time / timing.control_period) + 60)


def record(scenario: Scenario, controller: Controller, draws: Draws, backend: str) -> Trajectory:
    """The trajectory of the one episode in `draws`."""
    steps, world = episode_steps(scenario), World(scenario, 1, backend)
    log = Measurement.at_rest(scenario, steps + 1)
    torque = np.zeros((steps + 1, ACTION_SIZE))

    def logged() -> Iterator[Instant]:
        for step, instant in enumerate(closed_loop(world, controller, draws, steps)):
            torque[step] = instant.torque[0]
            for name in Measurement.FIELDS:
                getattr(log, name)[step] = getattr(instant.truth, name)[0]
            yield instant

    metrics = {name: float(values[0]) for name, values in score(scenario, logged(), steps).items()}
    t = np.arange(steps + 1) * round(scenario.timing.control_period * 1e9) / 1e9
    return Trajectory(t, log, torque, world.inertia[0], metrics)
