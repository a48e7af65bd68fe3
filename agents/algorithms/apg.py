"""Analytic policy gradient: descend the cost of whole episodes, differentiated through the twin."""

import copy

import numpy as np
import torch
from torch import Tensor

from agents.actors import Actor, ActorSpec
from agents.algorithms.differentiable_twin import DifferentiableTwin
from agents.algorithms.fused_gradient import apply_fused
from agents.algorithms.gradient_damper import GradientDamper
from agents.algorithms.learner import Learner
from agents.algorithms.soap import Soap
from agents.plan import Plan
from agents.recipe import ApgRecipe
from bsk_envs.draws import Draws
from bsk_envs.errors import InputError
from bsk_envs.measurement import fuse
from bsk_envs.tasks.observations import Observer
from bsk_envs.tasks.rewards import Cost
from bsk_envs.world import World

_REACH = 1.1
"""A tanh alone never gives full torque, and a fast slew is full torque nearly throughout."""


class EpisodeCost:
    """The mean cost per step of flying an actor through a batch of episodes, with its graph."""

    def __init__(self, world: World, damper: GradientDamper | None = None) -> None:
        scenario, self._world, self._damper = world.scenario, world, damper
        self.observer = Observer(scenario)
        cost = Cost(scenario)
        self._cost = fuse(lambda truth, action: [cost(truth, action)], scenario.spacecraft, 3)

    def __call__(self, actor: Actor, draws: Draws, steps: int) -> Tensor:
        _, measured = self._world.reset(draws)
        action, state, memory = (
            measured.q_BN.new_zeros(len(draws), width)
            for width in (3, self.observer.state_size, actor.memory_size)
        )
        history, observer, precision = [], self.observer, next(actor.parameters()).dtype
        for _ in range(steps):
            seen = apply_fused(observer.fused_observe, *measured.arrays(), action, state)
            observation, state, plan = seen
            output, memory = actor(observation.to(precision), memory)
            action, torque = apply_fused(observer.fused_act, output.to(plan.dtype), plan)
            applied = action
            if self._damper:
                action, state = self._damper.carry(action, state)
            truth, measured = self._world.step(torque)
            history.append((*truth.arrays(), applied))
        return apply_fused(self._cost, *map(torch.cat, zip(*history, strict=True)))[0].mean()


class ApgLearner(Learner):
    """A round is one batch of fresh episodes and one step of the optimiser."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        recipe, scenario = plan.recipe, plan.scenario
        assert isinstance(recipe, ApgRecipe)
        if plan.backend != "twin":
            raise InputError("apg differentiates through the twin; leave out --backend basilisk.")
        if scenario.reward.name != "tuned":
            raise InputError(f"apg needs the 'tuned' reward; '{scenario.reward.name}' has jumps.")
        self._recipe, self.steps = recipe, 0
        torch.manual_seed(plan.seed)
        # The law's long state passes in and out of float64 loops, and is spared the copies.
        is_guided = scenario.observation.name == "guided"
        twin = DifferentiableTwin(
            scenario, recipe.envs, torch.float64 if is_guided else torch.float32
        )
        twin.shape_gradient = damper = GradientDamper(scenario, plan.gamma, recipe.episode_clip)
        self._cost = EpisodeCost(World(scenario, recipe.envs, twin), damper)
        observer = self._cost.observer
        self.networks = self._actor = Actor(
            ActorSpec(
                inputs=observer.size,
                hidden=recipe.hidden,
                activation=recipe.activation,
                output="tanh",
                reach=_REACH,
                errors=observer.error_size,
            )
        )
        if is_guided:
            self._actor.silence()
        self._optimizer = Soap(self._actor.parameters())

    def iterate(self) -> dict[str, float]:
        plan, envs = self.plan, self._recipe.envs
        first = self.steps // plan.episode_steps
        draws = Draws.of_episodes(plan.seed, np.arange(first, first + envs), "training")
        with self._actor.unchanging():
            cost = self._cost(self._actor, draws, plan.episode_steps)
        self._optimizer.zero_grad()
        cost.backward()
        size = torch.nn.utils.clip_grad_norm_(self._actor.parameters(), self._recipe.max_grad_norm)
        self._optimizer.param_groups[0]["lr"] = plan.learning_rate(self.steps)
        if size.isfinite():
            self._optimizer.step()
        self.steps += envs * plan.episode_steps
        return {"train/cost": cost.item(), "train/gradient_norm": size.item()}

    def actor(self) -> Actor:
        return copy.deepcopy(self._actor)

    def optimizers(self) -> dict[str, torch.optim.Optimizer]:
        return {"actor": self._optimizer}
