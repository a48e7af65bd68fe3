"""Automatic gains: a shrinking search on the twin, every candidate flown in one batch."""

import hashlib
import json
import math
from contextlib import suppress

import numpy as np
from scipy.stats import qmc

from agents.classical.laws import make_law
from agents.metrics import shortfall
from agents.rollout import fly
from bsk_envs.arrays import Floats
from bsk_envs.draws import Draws
from bsk_envs.dynamics.twin import on_twin
from bsk_envs.files import cache_folder, write_text
from bsk_envs.scales import Scales
from bsk_envs.scenario.model import Scenario

Gains = dict[str, float | list[float]]

_POPULATIONS = (64, 32, 16, 16)
_FINALISTS = 6
_STEPS_PER_CANDIDATE = 16_000
_LONGEST_EPISODE = 4_000
_SEARCH_VERSION = 1


def tuned_gains(name: str, scenario: Scenario) -> Gains:
    """The best gains found for a law, remembered in the user's cache folder.

    Tuning sees the inertia spread and the hardware effects that the twin models, but no
    perturbation: those test a controller as it is.
    """
    nominal = on_twin(scenario).with_overrides(
        {"perturbations.active": [], "reference.randomise": scenario.reference.kind == "file"}
    )
    labels = {
        "name",
        "description",
        "pretrained",
        "controllers",
        "recipes",
        "observation",
        "reward",
    }
    key = f"{_SEARCH_VERSION} {name} {nominal.model_dump_json(exclude=labels)}"
    path = cache_folder() / f"gains-{hashlib.sha256(key.encode()).hexdigest()[:24]}.json"
    with suppress(OSError, ValueError):
        return dict(json.loads(path.read_text()))
    gains = search(name, nominal)
    with suppress(OSError):  # a read-only home only costs the search next time
        write_text(path, json.dumps(gains))
    return gains


def search(name: str, scenario: Scenario) -> Gains:
    """Search for the gains with the least `shortfall`, on episodes that no result uses."""
    space = _GainSpace(name, scenario)
    steps = _horizon(scenario)
    episodes = int(np.clip(_STEPS_PER_CANDIDATE // steps, 16, 256))

    def judge(points: Floats, episodes: int) -> Floats:
        draws = Draws.of_episodes(0, np.tile(np.arange(episodes), len(points)), "tuning")
        law = make_law(name, scenario, space.gains(np.repeat(points, episodes, axis=0)))
        metrics = fly(scenario, law, draws, "twin", steps)
        return shortfall(metrics).reshape(len(points), episodes).mean(axis=1)

    centre, width = np.full(space.dimensions, 0.5), 1.0
    points, scores = np.zeros((0, space.dimensions)), np.zeros(0)
    for round_number, population in enumerate(_POPULATIONS):
        spread = qmc.Sobol(space.dimensions, seed=round_number).random(population) - 0.5
        trial = centre + width * spread
        points, scores = np.vstack([points, trial]), np.append(scores, judge(trial, episodes))
        centre, width = points[scores.argmin()], width * 0.35
    finalists = points[np.argsort(scores)[:_FINALISTS]]
    best = finalists[judge(finalists, 6 * episodes).argmin()]
    return {
        gain: [float(f"{value:.4g}") for value in row[0]]
        if row.shape[1] > 1
        else float(f"{row[0, 0]:.4g}")
        for gain, row in space.gains(best[None]).items()
    }


def _horizon(scenario: Scenario) -> int:
    timing = scenario.timing
    if scenario.reference.kind in ("random", "identity") and not scenario.spacecraft.modes:
        settled = math.ceil(3 * Scales.of(scenario).slew_time / timing.control_period) + 60
        return min(timing.steps, settled)
    return min(timing.steps, _LONGEST_EPISODE)


class _GainSpace:
    """Maps the unit cube to gains, through three rates [1/s] on logarithmic scales.

    `damping` is the rate loop's bandwidth, up to the sampled loop's stability limit; `approach` is
    the rate asked for per radian of error; `integral` is the integral gain over the proportional.
    """

    def __init__(self, name: str, scenario: Scenario) -> None:
        self._name, self._is_rate = name, scenario.reference.is_rate
        self._scales = scales = Scales.of(scenario)
        slow, fast = 1 / scales.slew_time, 1 / scenario.timing.control_period
        approach_top = fast if scenario.reference.is_moving else min(40 * slow, fast)
        bounds = [(min(slow, fast / 20), 2.5 * fast), (min(slow, fast / 20) / 2, approach_top)]
        if name == "pid":
            bounds.append((min(slow, fast) / 300, 2 * min(slow, fast)))
        self._log_bounds = np.log(bounds)
        self.dimensions = len(bounds)

    def gains(self, points: Floats) -> dict[str, Floats]:
        low, high = self._log_bounds.T
        damping, approach, *integral = np.exp(low + (high - low) * points).T[:, :, None]
        inertia = self._scales.inertia
        if self._name == "mrp":
            P = damping * inertia.min()
            return {"K": 4 * approach * P, "P": P}
        P = damping * inertia
        agility = np.sqrt(self._scales.acceleration / self._scales.acceleration.min())
        K = 2 * approach * agility * P
        if self._name == "qrf":
            return {"K": K, "P": P}
        gains = {"kp": P / self._scales.torque} if self._is_rate else {"kp": K, "kw": P}
        if self._is_rate:
            gains["kd"] = gains["kp"] * approach * self._scales.slew_time / 400
        return gains | {"ki": gains["kp"] * integral[0]} if integral else gains
