"""Spacecraft that no recipe was tuned on, drawn from a seed."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

import slewlab
from bsk_envs import Scenario
from bsk_envs.scenario.service import half_turn_time
from bsk_envs.scenario.tables import validate

_PYRAMID = [[1, 1, 1], [-1, 1, 1], [-1, -1, 1], [1, -1, 1]]


def random_spacecraft(seed: int, count: int) -> list[Scenario]:
    """Boxes from 1 kg to 3 t, one to each equal span of log mass. Every other has a rate limit."""
    rng = np.random.default_rng(seed)
    masses = 3000 ** ((np.arange(count) + rng.random(count)) / count)
    return [
        draw_spacecraft(rng, f"random-{k + 1}", mass, k % 2 == 1) for k, mass in enumerate(masses)
    ]


def draw_spacecraft(rng: np.random.Generator, name: str, mass: float, has_limit: bool) -> Scenario:
    """A rigid box of this mass [kg], with wheels that turn it in a time that suits its size."""
    sides = (mass / rng.uniform(200, 900)) ** (1 / 3) * rng.uniform(0.6, 1.6, 3)
    moments = mass * (sides @ sides - sides**2) / 12
    turn = Rotation.from_rotvec(rng.normal(0, 0.1, 3)).as_matrix()
    inertia = turn * moments @ turn.T
    slew_time = 15 * mass**0.25 * rng.uniform(0.7, 1.5)
    peak_rate = 2 * np.pi / slew_time
    top_speed = rng.uniform(4000, 8000) * np.pi / 30
    wheel = {
        "max_torque": 2 * moments.max() * peak_rate / slew_time,
        "max_speed": top_speed,
        "inertia": rng.uniform(1.5, 4) * moments.max() * peak_rate / top_speed,
    }
    axes = _PYRAMID if rng.random() < 0.5 else np.eye(3).tolist()
    period = float(rng.choice([0.25, 0.5] if slew_time < 40 else [0.5, 1.0]))
    angle = float(rng.choice([0.1, 0.5, 1.0]))
    data: dict[str, Any] = {
        "name": name,
        "description": f"{mass:,.0f} kg, {len(axes)} wheels, {angle:g}°",
        "spacecraft": {
            "mass": mass,
            "inertia": ((inertia + inertia.T) / 2).tolist(),
            "wheels": [wheel | {"axis": axis} for axis in axes],
        },
        "timing": {"control_period": period, "duration": 100},
        "requirements": {"angle": f"{angle} deg", "rate": f"{angle / 10} deg/s"},
    }
    if has_limit:
        limit = round(np.degrees(peak_rate) * rng.uniform(0.3, 0.7), 1)
        data["task"] = {"rate_limit": f"{limit} deg/s"}
        data["description"] += f", under {limit:g}°/s"
    scenario = validate(Scenario, data, name)
    return slewlab.load_scenario(
        scenario, {"timing.duration": np.ceil(2.5 * half_turn_time(scenario))}
    )
