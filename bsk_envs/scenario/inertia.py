"""Each episode's inertia: the scenario's spread, and the two inertia perturbations."""

import numpy as np

from bsk_envs.maths.draws import Draws
from bsk_envs.scenario.model import Scenario
from bsk_envs.scenario.perturbations import episode_size, is_edge_case, random_turn
from bsk_envs.support.errors import InputError
from flight_software.maths import attitude
from flight_software.maths.arrays import Floats

_MAX_DRAWS = 500


def moment_bounds(scenario: Scenario, spread: float = 0.0) -> tuple[Floats, Floats, Floats]:
    """The least and greatest principal moments [kg·m²], and the principal axes as columns.

    `spread` is the share by which each may be off where the scenario draws none.
    """
    moments, axes = np.linalg.eigh(scenario.spacecraft.inertia_matrix)
    low, high = scenario.randomisation.inertia_factors
    match scenario.randomisation.inertia:
        case "range":
            return np.full(3, low * moments[0]), np.full(3, high * moments[2]), axes
        case "scale":
            return low * moments, high * moments, axes
    return (1 - spread) * moments, (1 + spread) * moments, axes


def within_triangle(moments: Floats) -> Floats:
    """Rows of principal moments, with any that exceeds the sum of the others lowered to it."""
    return np.minimum(moments, (moments.sum(axis=1, keepdims=True) - moments) * (1 - 1e-12))


def draw_inertia(
    scenario: Scenario, draws: Draws, spread: Floats | None = None, moving: Floats | None = None
) -> Floats:
    """One 3×3 inertia per episode [kg·m²], drawn again until a real body could have it.

    `spread` is a column with the share by which each episode's moments may be off besides.
    `moving` is each episode's inertia of rotors and modes, where that is not the stated one.
    """
    perturbed = {"inertia-scale", "inertia-rotation"} & set(scenario.perturbations.active)
    inertia = np.tile(scenario.spacecraft.inertia_matrix, (len(draws), 1, 1))
    if scenario.randomisation.inertia == "none" and not perturbed and spread is None:
        return inertia
    low, high, axes = moment_bounds(scenario)
    if moving is None:
        moving = np.broadcast_to(scenario.spacecraft.moving_inertia, inertia.shape)
    pending = np.arange(len(draws))
    for attempt in range(_MAX_DRAWS):
        own = draws.take(pending)
        shares = own.uniform("inertia", 3, attempt)
        moments = low + (high - low) * shares
        if scenario.randomisation.edge_probability:
            extreme = within_triangle(low + (high - low) * np.clip(4 * shares - 1.5, 0, 1))
            moments = np.where(is_edge_case(scenario, "inertia", own), extreme, moments)
        if spread is not None:
            moments *= 1 + spread[pending] * (2 * shares - 1)
        frames = axes
        if perturbed:
            deviation = episode_size(scenario, "inertia-scale", own)
            moments *= 1 + deviation * own.normal("inertia-scale", 3, attempt)
            turn = random_turn(scenario, "inertia-rotation", own, attempt)
            frames = attitude.flat_dcm(turn).reshape(-1, 3, 3) @ axes
        a, b, c = moments.T  # NumPy is slow to reduce so short an axis
        is_real = 2 * np.maximum(np.maximum(a, b), c) <= (a + b + c) * (1 + 1e-12)
        frames = frames[is_real] if perturbed else frames
        drawn = (frames * moments[is_real, None, :]) @ np.swapaxes(frames, -1, -2).copy()
        inertia[pending[is_real]] = drawn = (drawn + np.swapaxes(drawn, 1, 2)) / 2
        is_real[is_real] = _is_positive_definite(drawn - moving[pending[is_real]])
        pending = pending[~is_real]
        if not len(pending):
            return inertia
    raise InputError(
        f"{scenario.name}: randomisation.inertia_factors: {_MAX_DRAWS} draws gave no physical "
        "inertia; narrow the range."
    )


def _is_positive_definite(matrices: Floats) -> np.ndarray:
    (a, b, c), (_, d, e), (_, _, f) = matrices.transpose(1, 2, 0)
    determinant = a * (d * f - e * e) - b * (b * f - e * c) + c * (b * e - d * c)
    return (a > 0) & (a * d > b * b) & (determinant > 0)
