"""Each check of `verify`: what it flies, what it found, and whether that passes."""

import importlib.util
import math
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from agents.metrics import Metrics, headline
from agents.rollout import record
from bsk_envs import attitude
from bsk_envs.errors import ExportError
from bsk_envs.scenario.model import Scenario
from slewlab import exporting, statistics
from slewlab.controllers import Entrant
from slewlab.reports import plots, verification_plots
from slewlab.reports.tables import LABELS, TextTable, number, percent
from slewlab.verification import worst_case
from slewlab.verification.hold import hold
from slewlab.verification.linearisation import linearise


@dataclass(frozen=True)
class Check:
    """One line of evidence. `passed` is None if it could not be had or does not apply."""

    name: str
    passed: bool | None
    finding: str
    values: dict[str, Any] = field(default_factory=dict)
    table: TextTable | None = None
    figure: Any = None

    @property
    def verdict(self) -> str:
        """pass, FAIL or not run."""
        return {True: "pass", False: "FAIL", None: "not run"}[self.passed]


def episodes_needed(convergence: float) -> int:
    """How many episodes, all converging, bound the share above `convergence` at 95 %."""
    return math.ceil(math.log(0.05) / math.log(convergence))


def monte_carlo(scenario: Scenario, name: str, metrics: Metrics) -> Check:
    """Passes if the exact one-sided 95 % bound on convergence meets the requirement."""
    flags, required = metrics["converged"], scenario.requirements.convergence
    bound = statistics.share_interval(flags, tail=0.05)[0]
    finding = (
        f"{flags.sum():.0f} of {len(flags)} episodes converge: at least {percent(bound)} at 95 % "
        f"confidence, and {percent(required)} is required."
    )
    if len(flags) < episodes_needed(required):
        finding += f" That takes {episodes_needed(required)} episodes or more."
    values = {"episodes": len(flags), "convergence": flags.mean(), "lower_bound": bound}
    figure = plots.distributions_figure({name: metrics})
    return Check("Monte Carlo", bound >= required, finding, values, None, figure)


def perturbations(scenario: Scenario, groups: dict[str, Metrics]) -> Check:
    """Passes if the share that converges meets the requirement under each one that is required."""
    required = scenario.requirements
    shares = {name: float(metrics["converged"].mean()) for name, metrics in groups.items()}
    short = [name for name, share in shares.items() if share < required.convergence]
    failed = [name for name in short if name in required.perturbations]
    first = next(iter(groups.values()))
    metric = headline(first)
    rows = [
        [
            name,
            percent(shares[name]),
            number(metrics[metric].mean()),
            "yes" if name in required.perturbations else "no",
        ]
        for name, metrics in groups.items()
    ]
    finding = (
        f"{len(groups) - len(short)} of {len(groups)} are withstood in {len(first['converged'])} "
        f"episodes each; the scenario requires {len(required.perturbations)}."
    )
    if short:
        finding += f" Not withstood: {', '.join(short)}."
    table = TextTable(["perturbation", "converged", LABELS[metric], "required"], rows)
    return Check("Perturbations", not failed, finding, shares, table)


def worst_start(scenario: Scenario, entrant: Entrant, seed: int, backend: str) -> Check:
    """Passes if the worst episodes found on the twin converge when flown again."""
    starts = worst_case.search(scenario, entrant.build("twin"), seed)
    flown = [
        record(scenario, entrant.build(backend), starts.take(slice(row, row + 1)), backend)
        for row in range(len(starts))
    ]
    metric, rows = headline(flown[0].metrics), []
    turns = np.degrees(attitude.to_rotation_vector(starts.q_BR))
    for turn, episode in zip(turns, flown, strict=True):
        vectors = (
            ", ".join(number(x + 0.0) for x in v) for v in (turn.round(2), np.diag(episode.inertia))
        )
        converged = "yes" if episode.metrics["converged"] else "no"
        rows.append([*vectors, converged, number(episode.metrics[metric])])
    failures = sum(not episode.metrics["converged"] for episode in flown)
    finding = (
        f"Of the {len(flown)} worst among {worst_case.POPULATION * worst_case.GENERATIONS:,} "
        f"searched on the twin, {len(flown) - failures} converge on replay. The worst has "
        f"{LABELS[metric]} {rows[0][-1]}."
    )
    values = {"q_BR": starts.q_BR, "inertia": starts.inertia, metric: flown[0].metrics[metric]}
    header = [
        "first error as a rotation vector (°)",
        "moments (kg·m²)",
        "converged",
        LABELS[metric],
    ]
    figure = plots.episodes_figure(scenario, {"the worst episode found": flown[0]})
    return Check("Worst case", not failures, finding, values, TextTable(header, rows), figure)


def long_hold(scenario: Scenario, entrant: Entrant, seed: int, backend: str) -> Check:
    """Passes if the errors never leave the requirements."""
    held, required = hold(scenario, entrant.build(backend), seed, backend), scenario.requirements
    values = {
        "duration_s": held.t[-1] - held.t[0],
        "worst_error_deg": math.degrees(held.angle_error.max()),
        "worst_rate_error_deg_s": math.degrees(held.rate_error.max()),
        "drift_deg_h": 3600 * math.degrees(held.drift),
        "limit_cycle_deg_s": math.degrees(held.cycle),
    }
    shown = [number(value, 2) for value in values.values()]
    finding = (
        "Over {} s the error stays within {}° and {}°/s. It drifts by {}°/h, and any limit cycle "
        "is within {}°/s."
    ).format(*shown)
    passed = held.angle_error.max() <= required.angle and held.rate_error.max() <= required.rate
    figure = verification_plots.hold_figure(scenario, held)
    return Check("Long hold", bool(passed), finding, values, None, figure)


def margins(scenario: Scenario, entrant: Entrant) -> Check:
    """Passes if the linearised loop is stable at the nominal, lightest and heaviest inertia."""
    inertias = {"nominal": scenario.spacecraft.inertia_matrix}
    if scenario.randomisation.inertia != "none":
        ends = worst_case.physical_inertia(scenario, np.array([[-1.0] * 3, [1.0] * 3]))
        inertias |= {"lightest": ends[0], "heaviest": ends[1]}
    values: dict[str, Any] = {}
    rows, poles, passed = [], {}, True
    for name, inertia in inertias.items():
        loop = linearise(scenario, entrant.build("twin"), inertia)
        poles[name], (down, up), delay = (
            loop.eigenvalues(),
            loop.gain_margins(),
            loop.delay_margin(),
        )
        radius, passed = float(np.abs(poles[name]).max()), passed and loop.is_stable()
        values[name] = {
            "eigenvalues": np.column_stack([poles[name].real, poles[name].imag]),
            "spectral_radius": radius,
            "gain_margin_db": [down, up],
            "delay_margin_s": delay,
        }
        rows.append(
            [name, f"{radius:.5f}", *(f"{x:.3g}".replace("inf", "∞") for x in (down, up, delay))]
        )
    gain = min(min(map(abs, each["gain_margin_db"])) for each in values.values())
    delay = min(each["delay_margin_s"] for each in values.values())
    finding = "The loop is not stable at the goal."
    if passed:
        finding = (
            f"Stable at the goal, with margins of {gain:.3g} dB in gain and {delay:.3g} s in delay."
        )
    header = ["inertia", "largest |eigenvalue|", "gain down (dB)", "gain up (dB)", "delay (s)"]
    figure = verification_plots.poles_figure(poles)
    return Check("Linear margins", passed, finding, values, TextTable(header, rows), figure)


def agreement(entrant: Entrant) -> Check:
    """Passes if ONNX follows the trained policy, and the compiled C follows ONNX."""
    if entrant.source is None:
        return Check("Agreement", None, "Only a policy's own file or run folder is exported.")
    try:
        content, to_trained = exporting.onnx_content(entrant.source)
        with tempfile.TemporaryDirectory() as scratch:
            policy = exporting.load_content(content, Path(scratch))
            has_generator = importlib.util.find_spec("emx_onnx_cgen")
            to_onnx = exporting.checked_c(policy)[1] if has_generator else None
    except ExportError as error:
        return Check("Agreement", False, str(error).removesuffix(" Nothing was written."))
    recorded = policy.policy.metadata.get("mismatch", "an unknown share")
    finding = f"ONNX follows the trained policy to {recorded} of the torque limit"
    finding += ", as recorded at export. " if to_trained is None else ". "
    if to_onnx is None:
        finding += "C was not checked: it needs the 'c' extra and a compiler."
    else:
        finding += f"C follows ONNX to {to_onnx:.2g}."
    values = {"onnx_to_trained": to_trained, "c_to_onnx": to_onnx}
    return Check("Agreement", None if to_onnx is None else True, finding, values)
