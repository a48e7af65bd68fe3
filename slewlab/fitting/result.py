"""What came of a fit."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from bsk_envs.scenario.model import Scenario
from slewlab.fitting.estimate import Estimates
from slewlab.fitting.motion import HORIZON, Prediction
from slewlab.fitting.samples import Samples

SCALE = (
    "The first guess's rotor inertias set the absolute scale: rates and wheel speeds show only "
    "the body's inertia over a rotor's. If the rotors are 10 % heavier, so is every inertia and "
    "torque here."
)


@dataclass(frozen=True)
class Check:
    """Rates predicted from measured wheel speeds, on data that the `after` model never saw."""

    left_out: str
    pass_names: list[str]
    samples: Samples
    before: Prediction
    after: Prediction

    def errors(self) -> dict[str, float | None]:
        """The RMS length of the error [°/s] of each model, and of taking the rates to stay."""
        omega, starts, ends = self.samples.omega, self.after.starts, self.after.ends
        guesses = {"before": self.before.omega, "after": self.after.omega, "still": omega[starts]}
        return {
            name: float(np.degrees(np.linalg.norm(rates - omega[ends]) / np.sqrt(len(ends))))
            if len(ends)
            else None
            for name, rates in guesses.items()
        }


@dataclass(frozen=True)
class Fit:
    """`scenario` is what `text` loads as. `estimates` are by name, in SI."""

    guess: Scenario
    scenario: Scenario
    text: str
    estimates: Estimates
    check: Check
    notes: list[str]
    """What was dropped, and what was inferred."""
    is_explained: bool
    """False if no rigid body turns as the telemetry says."""

    @property
    def is_enough(self) -> bool:
        """Whether the data tell the whole inertia tensor."""
        return self.estimates["moment_1"].interval is not None

    @property
    def verdict(self) -> str:
        """A sentence on how far to trust the fit."""
        if self.is_enough:
            worst = max(x.reach / x.value for k, x in self.estimates.items() if "moment" in k)
            return f"The data tell the inertia: its principal moments to ±{100 * worst:.2g} %."
        if not self.is_explained:
            return (
                "Too little of the motion follows from the wheels, so every value keeps its first "
                "guess. Give telemetry of slews; if these are, check the wheels' order and axes, "
                "the units, and that no thruster fired."
            )
        missing = [k[-2:] for k, x in self.estimates.items() if "inertia" in k and not x.interval]
        return (
            f"Too little motion to tell the inertia: its {', '.join(missing)} cannot be fitted, "
            "and keep the first guess. Add slews about all three axes."
        )

    def summary(self) -> dict[str, Any]:
        """What `slewlab fit --json` prints."""
        return {
            "enough": self.is_enough,
            "verdict": self.verdict,
            "scale": SCALE,
            "inertia": self.scenario.spacecraft.inertia_matrix.tolist(),
            "estimates": {name: dataclasses.asdict(x) for name, x in self.estimates.items()},
            "prediction": {
                "horizon_s": HORIZON,
                "left_out": self.check.left_out,
                "error_deg_s": self.check.errors(),
            },
            "notes": self.notes,
        }
