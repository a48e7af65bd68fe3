"""The figures that only `verify` draws."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from bsk_envs.scenario.model import Scenario
from slewlab.verification.hold import Hold


def hold_figure(scenario: Scenario, hold: Hold) -> Figure:
    """Errors and torque through the long hold, a line per episode."""
    required = scenario.requirements
    panels = {
        "attitude error (°)": (np.degrees(hold.angle_error), math.degrees(required.angle)),
        "rate error (°/s)": (np.degrees(hold.rate_error), math.degrees(required.rate)),
        "torque (N·m)": (hold.torque, None),
    }
    if scenario.reference.is_rate:
        del panels["attitude error (°)"]
    figure = Figure(figsize=(10, 3), layout="constrained")
    for axes, (label, (values, bound)) in zip(
        figure.subplots(1, len(panels)), panels.items(), strict=True
    ):
        axes.semilogy(hold.t, np.maximum(values, 1e-12), linewidth=0.8)
        if bound:
            axes.axhline(bound, color="0.35", linestyle=":")
        axes.set(xlabel="time (s)", ylabel=label)
        axes.grid(alpha=0.3)
    return figure


def poles_figure(eigenvalues: Mapping[str, np.ndarray]) -> Figure:
    """The sampled loop's eigenvalues against the unit circle."""
    figure = Figure(figsize=(5.2, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.add_patch(Circle((0, 0), 1, fill=False, color="0.35", linestyle=":"))
    for (name, values), marker in zip(eigenvalues.items(), "x+.", strict=False):
        axes.plot(values.real, values.imag, marker, label=name)
    axes.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, title="inertia")
    axes.grid(alpha=0.3)
    return figure
