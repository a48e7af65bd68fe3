"""The tables that take a scenario away from the ideal: perturbations, hardware and orbit."""

import math
from datetime import UTC, datetime
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, field_validator, model_validator

from bsk_envs.scenario import units
from bsk_envs.scenario.tables import Table

Perturbation = Literal[
    "inertia-scale",
    "inertia-rotation",
    "gyro-noise",
    "gyro-bias",
    "gyro-drift",
    "torque-misalignment",
    "torque-scale",
    "torque-noise",
    "disturbance",
]
PERTURBATIONS: tuple[Perturbation, ...] = get_args(Perturbation)


class Randomisation(Table):
    """What each episode draws afresh, untold to the controller."""

    inertia: Literal["none", "range", "scale"] = "none"
    inertia_factors: tuple[units.Number, units.Number] = (0.6, 1.4)
    edge_probability: units.Fraction = 0.0
    effects: bool = False
    effects_probability: units.Fraction = 0.5

    @field_validator("inertia_factors")
    @classmethod
    def _bracket_the_nominal(cls, factors: tuple[float, float]) -> tuple[float, float]:
        if not 0 < factors[0] <= 1 <= factors[1]:
            raise ValueError("must be [low, high] with 0 < low ≤ 1 ≤ high")
        return factors


class Perturbations(Table):
    """Which of the nine perturbations act, and the size of each: one standard deviation."""

    active: tuple[Perturbation, ...] = ()
    probability: units.Fraction = 1.0
    inertia_scale: Annotated[units.Number, Field(ge=0, le=0.3)] = 0.006
    inertia_rotation: units.Angle = 0.19
    gyro_noise: units.Rate = 0.057
    gyro_bias: units.Rate = math.radians(0.1)
    gyro_drift: units.Rate = 0.057
    torque_misalignment: units.Angle = math.radians(10)
    torque_scale: units.Fraction = 0.03
    torque_noise: units.Fraction = 0.03
    disturbance: units.Fraction = 2e-4

    @field_validator("active", mode="before")
    @classmethod
    def _expand_all(cls, names: Any) -> Any:
        names = [names] if isinstance(names, str) else names
        if not isinstance(names, list | tuple) or "all" not in names:
            return names
        return [*PERTURBATIONS, *(name for name in names if name not in (*PERTURBATIONS, "all"))]

    def size(self, name: Perturbation) -> float:
        """The size of a perturbation in SI, or 0 if it is not active."""
        return getattr(self, name.replace("-", "_")) if name in self.active else 0.0


class Sensors(Table):
    """Errors in what the controller is told. Noise is white, one deviation per axis and step."""

    attitude_noise: units.Angle = 0.0
    gyro_noise: units.Rate = 0.0
    gyro_ripple: units.Fraction = 0.0
    gyro_ripple_frequency: units.Frequency = 0.02
    wheel_spike_probability: units.Fraction = 0.0
    wheel_spike_size: units.Rate = 0.0
    latency: units.Time = 0.0


class WheelFailure(Table):
    """A wheel, counted from 0, whose motor dies at a set time."""

    wheel: Annotated[int, Field(ge=0, strict=True)]
    time: units.Time = 0.0


class Actuators(Table):
    """How commands reach the body. All but `latency` apply to every wheel."""

    latency: units.Time = 0.0
    command: Literal["torque", "speed"] = "torque"
    speed_loop_time: units.Time = 0.0
    ramp_time: units.Time = 0.0
    min_torque: units.Torque = 0.0
    coulomb_friction: units.Torque = 0.0
    viscous_friction: units.Damping = 0.0
    static_friction: units.Torque = 0.0
    stiction_speed: Annotated[units.Rate, units.POSITIVE] = 2.0
    static_imbalance: units.MassMoment = 0.0
    dynamic_imbalance: Annotated[units.Inertia, units.NON_NEGATIVE] = 0.0
    initial_speed: units.Fraction = 0.0
    failure: WheelFailure | None = None

    @model_validator(mode="after")
    def _stiction_exceeds_sliding(self) -> Self:
        if 0 < self.static_friction < self.coulomb_friction:
            raise ValueError("static_friction must be at least coulomb_friction, or 0 for none")
        return self


class Environment(Table):
    """A circular Earth orbit and the torques that come with it."""

    altitude: Annotated[units.Length, Field(ge=150e3, le=1e8)] = 500e3
    inclination: units.Angle = math.radians(97.4)
    gravity_gradient: bool = False
    drag_area: units.Area = 0.0
    drag_coefficient: units.Amount = 2.2
    pressure_centre: tuple[units.Length, units.Length, units.Length] = (0.0, 0.0, 0.0)
    density: units.Density | None = None
    """By default, the standard atmosphere's at the altitude."""
    slow_torque: units.Torque = 0.0
    epoch: datetime = datetime(2026, 3, 20, 12, tzinfo=UTC)
    """When an episode begins, which places the Sun. A time with no zone is UTC."""

    @field_validator("epoch")
    @classmethod
    def _in_utc(cls, epoch: datetime) -> datetime:
        if not 1957 <= epoch.year <= 2200:
            raise ValueError(f"must be from 1957 to 2200, got {epoch.year}")
        return epoch.astimezone(UTC) if epoch.tzinfo else epoch.replace(tzinfo=UTC)
