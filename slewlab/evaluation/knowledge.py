"""What the controllers of a comparison were told, beside what the simulator flew."""

from collections.abc import Iterable, Mapping
from typing import Any

from bsk_envs.scenario.model import Scenario
from slewlab.evaluation.controllers import ResolvedController
from slewlab.evaluation.descriptions import differences

_MOST_LISTED = 6
"""The fields that a sentence names. The JSON has them all."""


class Knowledge:
    """Of the controllers that were made from a description. A user's own code is not."""

    def __init__(self, flown: Scenario, entrants: Mapping[str, ResolvedController]) -> None:
        self._flown, self._entrants = flown, entrants
        self._told = {name: each.told for name, each in entrants.items() if each.told}
        self._first = first = next(iter(self._told), "")
        self._unequal = {
            name: found
            for name, told in self._told.items()
            if (found := differences(told, self._told[first]))
        }
        self._untold = {name: differences(x, flown.as_built) for name, x in self._told.items()}

    @property
    def is_equal(self) -> bool:
        """Whether all have the same description of the spacecraft."""
        return not self._unequal

    @property
    def is_plain(self) -> bool:
        """Whether all have the description of the very spacecraft that was flown."""
        return not (any(self._untold.values()) or self._flown.as_built.actuators.failure)

    def note(self) -> str:
        """A few sentences for a report."""
        if not self._told:
            return "No controller was made from the scenario's description of the spacecraft."
        if self.is_equal:
            text = "Every controller has the same description of the spacecraft."
            if len(self._entrants) > len(self._told):
                text = text.replace("controller has", "controller but your own code has")
        else:
            text = "The controllers do not know the same."
            for name, found in self._unequal.items():
                text += f" The descriptions of {self._first} and {name} differ in {_listed(found)}."
        for name in self._told:
            if (source := self._entrants[name].told_as) not in (None, name):
                text += f" {name} was given the description that {source} was trained on."
        for name in [self._first] if self.is_equal else self._told:
            if untold := self._untold[name]:
                whose = "it" if self.is_equal else f"that of {name}"
                text += f" The flown spacecraft differs from {whose} in {_listed(untold)}."
        if self._flown.as_built.actuators.failure:
            text += " No controller is told of the wheel's failure."
        return text + " None is told which perturbations or effects of the envelope act."

    def summary(self) -> dict[str, Any]:
        """The same for the JSON, with the values in SI."""
        controllers = {
            name: {
                "description_of": self._entrants[name].told_as or "the scenario",
                "differs_from_flown": {
                    path: {"told": told, "flown": flown} for path, (told, flown) in untold.items()
                },
            }
            for name, untold in self._untold.items()
        }
        return {"equal": self.is_equal, "note": self.note(), "controllers": controllers}


def _listed(paths: Iterable[str]) -> str:
    paths = list(paths)
    more = len(paths) - _MOST_LISTED
    return ", ".join(paths[:_MOST_LISTED]) + f" and {more} more" * (more > 0)
