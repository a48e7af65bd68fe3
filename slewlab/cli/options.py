"""The options that several commands share, and how a command fails."""

import sys
from pathlib import Path
from typing import Annotated, Any, NoReturn

from cyclopts import Parameter


def helped(text: str, **options: Any) -> Parameter:
    """A parameter with its help text."""
    return Parameter(help=text, **options)


REPEATED = {"json_list": False, "show_default": False}
CONTROLLERS = (
    "braking, steering, mrp, qrf, pd, pid, pretrained, a run folder, an .onnx file, "
    "a Stable-Baselines3 .zip, or your own .c, .so or .fmu file. "
    "Add gains as mrp:K=3.5,P=30, the rate estimator as pd+estimator, "
    "or the safety monitor as pretrained+monitor."
)
ScenarioName = Annotated[str, helped("A preset's name or a TOML file.")]
Set = Annotated[
    list[str] | None, helped("Override a field, as key.path=value.", name="--set", **REPEATED)
]
Perturb = Annotated[
    list[str] | None, helped("A perturbation, as NAME, NAME=SIZE or all. Repeatable.", **REPEATED)
]
Seed = Annotated[int, helped("Fixes every random draw.")]
Backend = Annotated[str, helped("basilisk or twin.")]
Fidelity = Annotated[str, helped("ideal, or high for orbit, friction, noise and latency.")]
Workers = Annotated[int | None, helped("Cores to use; all by default.")]
AsJson = Annotated[bool, helped("Print JSON alone.", name="--json")]
ReferenceFile = Annotated[
    Path | None, helped("Follow the attitude profile in a CSV, AEM or STK file.")
]
ReferenceTime = Annotated[str | None, helped("Fly part of the profile; s from its first sample.")]
QuaternionOrder = Annotated[
    str | None, helped("scalar-first or scalar-last, if headers do not say.")
]


def with_profile(
    overrides: list[str] | None, start: str | None, end: str | None, order: str | None
) -> list[str]:
    """The overrides, and the flags about a profile as more of them."""
    flags = {"start": start, "end": end, "quaternion_order": order}
    return [*(overrides or ()), *(f"reference.{k}={v}" for k, v in flags.items() if v is not None)]


def fail(message: object, status: int = 2) -> NoReturn:
    """Print a message on standard error, and exit."""
    print(f"slewlab: {message}", file=sys.stderr)
    raise SystemExit(status)
