"""The size of each effect at which a controller stops holding or enters a cone."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from agents.evaluation.metrics import has_entered
from agents.evaluation.rollout import fly, settled_steps
from bsk_envs.maths.draws import Draws
from bsk_envs.scenario.envelope import MAX_GOALS, Effect
from bsk_envs.scenario.fidelity import on_twin
from bsk_envs.scenario.model import Scenario
from bsk_envs.scenario.service import alone, full_sizes, with_duration
from bsk_envs.support.errors import InputError, SimulationError
from slewlab.evaluation.campaign import are_compiled, run_all
from slewlab.evaluation.controllers import ResolvedController
from slewlab.formats.wording import TextTable, effect_size
from slewlab.verification.finding import Check

MULTIPLES = (1 / 32, 1 / 16, 1 / 8, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 12, 16)
"""Of the envelope's size. Four flights tell which of these is the first to break."""
_CEILINGS = {"momentum": 1.0, "inertia": 0.9, "friction": 1.0}
_MOST_GOALS = 4
"""Times the envelope's count, since every goal costs a whole slew."""


@dataclass(frozen=True)
class Limit:
    """In SI: the largest size that held, 0 if none did, and the next, infinite if none broke."""

    holds: float
    breaks: float


def breaking_points(
    scenario: Scenario,
    entrants: dict[str, ResolvedController],
    episodes: int,
    seed: int,
    workers: int | None,
) -> Check:
    """Bisects each effect on the twin for each controller. It informs, and cannot fail."""
    sizes = {effect: size for effect, size in full_sizes(scenario).items() if size}
    sizes.pop("wheel-failure", None)  # it has only one size
    if not sizes:
        return Check("Breaking points", None, "The envelope has no effect.", required=False)
    pairs = [(effect, name) for effect in sizes for name in entrants]
    calls = [
        partial(find_limit, scenario, entrants[name], effect, episodes, seed)
        for effect, name in pairs
    ]
    found = run_all(calls, are_compiled(entrants.values()), workers)
    limits: dict[str, dict[str, Limit]] = {name: {} for name in entrants}
    for (effect, name), limit in zip(pairs, found, strict=True):
        limits[name][effect] = limit
    rows = [
        [
            effect,
            effect_size(effect, size),
            *(_cell(effect, own[effect]) for own in limits.values()),
        ]
        for effect, size in sizes.items()
    ]
    own = next(iter(limits.values()))
    weakest = min(sizes, key=lambda effect: own[effect].breaks / sizes[effect])
    finding = "Nothing that was tried breaks it"
    if math.isfinite(own[weakest].breaks):
        breaks, size = (effect_size(weakest, x) for x in (own[weakest].breaks, sizes[weakest]))
        finding = f"It breaks first under {weakest}, at {breaks} where the envelope has {size}"
    finding += f", in {episodes} episodes a size on the twin."
    values = {name: {k: vars(v) for k, v in each.items()} for name, each in limits.items()}
    spans = {
        name: {k: (v.holds, v.breaks) for k, v in each.items()} for name, each in limits.items()
    }
    table = TextTable(["effect", "envelope", *entrants], rows)
    return Check(
        "Breaking points", None, finding, {"limits": values}, table, None, False, (sizes, spans)
    )


def find_limit(
    scenario: Scenario, entrant: ResolvedController, effect: Effect, episodes: int, seed: int
) -> Limit:
    """Assumes that what breaks at one size breaks at every larger one."""
    rungs, controller = _ladder(on_twin(scenario), effect), entrant.ready("twin")
    sizes, draws = [0.0, *rungs, math.inf], Draws.of_episodes(seed, np.arange(episodes))

    def holds(rung: int) -> bool:
        try:
            flown = fly(rungs[sizes[rung]], controller, draws, "twin")
        except (SimulationError, InputError):  # a wild loop, or an inertia that cannot exist
            return False
        has_held = flown["held"].mean() >= scenario.requirements.convergence
        return bool(has_held and not has_entered(flown).any())

    low, high = 0, len(sizes) - 1
    if effect == "goals" and holds(high - 1):  # as it usually does, and bisecting would cost more
        low = high - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return Limit(sizes[low], sizes[high])


def _ladder(scenario: Scenario, effect: Effect) -> dict[float, Scenario]:
    """The scenario at each size that can be flown, smallest first."""
    full, rungs = full_sizes(scenario)[effect], {}
    ceiling = min(_MOST_GOALS * full, MAX_GOALS) if effect == "goals" else _CEILINGS.get(effect)
    for multiple in MULTIPLES:
        size = min(multiple * full, ceiling or math.inf)
        if effect == "goals" and size < 2:
            continue
        try:
            world = alone(scenario, effect, size)
        except InputError:  # too long an episode
            break
        if not world.reference.is_moving:
            world = with_duration(world, settled_steps(world))
        rungs[full_sizes(world)[effect]] = world
    return rungs


def _cell(effect: str, limit: Limit) -> str:
    holds = f"holds at {effect_size(effect, limit.holds)}"
    if math.isinf(limit.breaks):
        return f"{holds}, the most tried"
    breaks = f"breaks at {effect_size(effect, limit.breaks)}"
    return f"{holds}, {breaks}" if limit.holds else breaks
