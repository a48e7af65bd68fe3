"""The envelope table: the conditions that a controller will meet in service."""

from typing import Annotated, Any, Literal, get_args

from pydantic import Field, field_validator

from bsk_envs.scenario import units
from bsk_envs.scenario.tables import Table

Effect = Literal[
    "momentum",
    "tumble",
    "delay",
    "attitude-noise",
    "gyro-noise",
    "inertia",
    "friction",
    "disturbance",
    "goals",
]
EFFECTS: tuple[Effect, ...] = get_args(Effect)
MAX_GOALS = 100


class Envelope(Table):
    """The full size of each effect. One that is left out is sized from the spacecraft; 0 is off.

    The effects act only where `active` names them, which `--envelope` and the recipes do.
    """

    momentum: units.Fraction = 0.3
    """The most that a wheel starts with, as a share of its top speed."""
    tumble: units.Rate | None = None
    delay: units.Time | None = None
    """Of the commands, on top of the scenario's own latency."""
    attitude_noise: units.Angle | None = None
    gyro_noise: units.Rate | None = None
    inertia: Annotated[units.Number, Field(ge=0, le=0.9)] = 0.15
    """How far each principal moment may be off, where `randomisation.inertia` is "none"."""
    friction: units.Fraction = 0.01
    """Coulomb friction over a wheel's top torque. Viscous friction at top speed is twice that."""
    disturbance: units.Torque | None = None
    goals: Annotated[int, Field(ge=1, le=MAX_GOALS, strict=True)] = 3
    """Goals in a row, each for `timing.duration`, with no reset of the controller."""
    active: tuple[Effect, ...] = ()
    sizes: Literal["full", "random", "mixed"] = "full"
    """`mixed` has episodes with none, some and all of the effects, for training and tuning."""

    @field_validator("active", mode="before")
    @classmethod
    def _expand_all(cls, names: Any) -> Any:
        return EFFECTS if names == "all" else [names] if isinstance(names, str) else names
