"""The arguments that a command was given, from which a report words the command of a replay."""

import json
import os
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bsk_envs.scenario.tables import Data


@dataclass(frozen=True)
class Invocation:
    """`controllers` has each as it was given, by its name in the results."""

    scenario: object = None
    controllers: Mapping[str, object] = field(default_factory=dict)
    overrides: Data = field(default_factory=dict)
    perturb: Sequence[str] = ()
    fidelity: str = "ideal"

    def replay(self, controller: str, **options: str | int | bool) -> str:
        """The `slewlab simulate` command with these options, for a POSIX shell.

        What was given as a Python object has no name, so the answer is then a Python call on the
        `result` and the `controller` that was flown.
        """
        try:
            words = [*map(os.fspath, (self.scenario, self.controllers.get(controller)))]  # type: ignore[arg-type]
            flags = [word for each in _settings(self.overrides) for word in ("--set", each)]
        except TypeError:
            named = "".join(f", {name}={value!r}" for name, value in options.items())
            named += f", perturb={list(self.perturb)}" * bool(self.perturb)
            return f"slewlab.simulate(result.scenario, controller, 'replay'{named})"
        flags += [word for each in self.perturb for word in ("--perturb", each)]
        flags += ["--fidelity", self.fidelity] * (self.fidelity != "ideal")
        for name, value in options.items():
            if (name, value) not in (("backend", "basilisk"), ("seed", 0), ("envelope", False)):
                words += [f"--{name}", *[str(value)] * (value is not True)]
        return shlex.join(["slewlab", "simulate", *words, *flags, "--out", "replay"])


def _settings(overrides: Data) -> Iterator[str]:
    return (f"{path}={_inline(value)}" for path, value in overrides.items())


def _inline(value: Any) -> str:
    """A value as TOML on one line."""
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{json.dumps(k)} = {_inline(x)}' for k, x in value.items())}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_inline, value))}]"
    if value is None:
        raise TypeError("TOML has no null")
    return json.dumps(value, ensure_ascii=False)
