"""Analytic policy gradient: descend the cost of whole episodes, differentiated through the twin."""

import copy

import numpy as np
import torch
from torch import Tensor

from agents.actors import Actor, ActorSpec
from agents.algorithms.differentiable_twin import DifferentiableTwin
from agents.algorithms.learner import Learner
from agents.plan import Plan
from agents.policy import Policy
from agents.recipe import ApgRecipe
from bsk_envs.arrays import Floats
from bsk_envs.draws import Draws
from bsk_envs.errors import InputError
from bsk_envs.measurement import Measurement
from bsk_envs.scales import Scales
from bsk_envs.tasks.observations import Observer
from bsk_envs.tasks.rewards import Cost
from bsk_envs.world import World


def episode_cost(world: World, policy: Policy, draws: Draws, steps: int) -> Tensor:
    """The mean cost per step of a batch of episodes, with its graph."""
    _, measured = world.reset(draws)
    state = measured.q_BN.new_zeros(len(draws), policy.state_size)
    truths, actions = [], []
    for _ in range(steps):
        torque, state = policy(measured, state)
        truth, measured = world.step(torque)
        truths.append(truth)
        actions.append(state[:, :3])
    # Costing all steps at once takes a fraction of the operations.
    whole = (torch.cat([getattr(truth, name) for truth in truths]) for name in Measurement.FIELDS)
    return Cost(world.scenario)(Measurement(*whole), torch.cat(actions)).mean()


class ApgLearner(Learner):
    """A round is one batch of fresh episodes and one step of Adam."""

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
        observer = Observer(scenario)
        self.networks = self._actor = Actor(
            ActorSpec(
                inputs=observer.size,
                hidden=recipe.hidden,
                activation=recipe.activation,
                output="tanh",
                errors=observer.error_size,
            )
        )
        self._policy = Policy(scenario, self._actor)
        self._optimizer = torch.optim.Adam(self._actor.parameters(), betas=(0.9, 0.99), fused=True)
        twin = DifferentiableTwin(scenario, recipe.envs)
        twin.shape_gradient = self._tame
        self._world = World(scenario, recipe.envs, twin)
        self._rate = Scales.of(scenario).rate

    def iterate(self) -> dict[str, float]:
        plan, envs = self.plan, self._recipe.envs
        first = self.steps // plan.episode_steps
        draws = Draws.of_episodes(plan.seed, np.arange(first, first + envs), "training")
        cost = episode_cost(self._world, self._policy, draws, plan.episode_steps)
        self._optimizer.zero_grad()
        cost.backward()
        size = torch.nn.utils.clip_grad_norm_(self._actor.parameters(), self._recipe.max_grad_norm)
        self._optimizer.param_groups[0]["lr"] = plan.learning_rate(self.steps)
        if size.isfinite():
            self._optimizer.step()
        self.steps += envs * plan.episode_steps
        return {"train/cost": cost.item(), "train/gradient_norm": size.item()}

    def _tame(self, gradient: Floats, span: float) -> Floats:
        """Discount the gradient, and keep an unstable episode from drowning out the rest."""
        size = np.sqrt(gradient[:, :4] ** 2 @ np.ones(4) + gradient[:, 4:7] ** 2 @ self._rate**2)
        most = self._recipe.episode_clip * size.mean()
        discount = self.plan.gamma ** (span / self.plan.scenario.timing.control_period)
        return gradient * (discount * most / np.maximum(size, most + 1e-300))[:, None]

    def actor(self) -> Actor:
        return copy.deepcopy(self._actor)

    def optimizers(self) -> dict[str, torch.optim.Optimizer]:
        return {"actor": self._optimizer}
