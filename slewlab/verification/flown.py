"""The checks of `verify` that fly episodes: what they found, and whether that passes."""

import math
from collections.abc import Container

import numpy as np

from agents.evaluation.metrics import Metrics, headline, shortfall
from agents.evaluation.rollout import record_each
from bsk_envs.scenario.model import Scenario
from bsk_envs.scenario.service import DESCRIPTIONS, TOGETHER, full_sizes
from flight_software.maths import attitude
from slewlab.evaluation import statistics
from slewlab.evaluation.controllers import ResolvedController
from slewlab.evaluation.ranking import Lead, in_words
from slewlab.formats.wording import (
    LABELS,
    TextTable,
    effect_number,
    effect_unit,
    listed,
    number,
    percent,
    percentage,
)
from slewlab.verification import advice, worst_case
from slewlab.verification.finding import Check, Replay
from slewlab.verification.hold import hold


def worst_episode(metrics: Metrics) -> int:
    """The row of the worst episode. Any that did not hold is worse than any that did."""
    return int(np.lexsort((shortfall(metrics), -metrics["held"]))[-1])


def replay_of(condition: str, episode: int, judged: float) -> Replay:
    """An episode of a condition whose first `judged` episodes were not flown on the twin."""
    return Replay(condition, episode, None if episode < judged else "twin")


def episodes_needed(convergence: float) -> int:
    """How many episodes, all holding, bound the share above `convergence` at 95 %."""
    return math.ceil(math.log(0.05) / math.log(convergence))


def monte_carlo(scenario: Scenario, name: str, metrics: Metrics) -> Check:
    """Passes if the exact one-sided 95 % bound on the share that holds meets the requirement."""
    flags, required = metrics["held"], scenario.requirements.convergence
    bound = statistics.share_interval(flags, tail=0.05)[0]
    finding = (
        f"{flags.sum():.0f} of {len(flags)} episodes hold: at least {percent(bound)} at 95 % "
        f"confidence, and {percent(required)} is required."
    )
    if len(flags) < episodes_needed(required):
        finding += f" That takes {episodes_needed(required)} episodes or more."
    values = {"episodes": len(flags), "convergence": metrics["converged"].mean()}
    values |= {"held": flags.mean(), "lower_bound": bound}
    cause = f"only {flags.sum():.0f} of {len(flags)} of the scenario's own episodes hold"
    remedy = advice.TO_HOLD
    if flags.all():
        cause = f"{len(flags)} episodes are too few to show that {percent(required)} hold"
        remedy = "Leave out --episodes, which then is just enough."
    return Check(
        "Monte Carlo",
        bound >= required,
        finding,
        values,
        plotted=({name: metrics},),
        cause=cause,
        advice=remedy,
        replay=Replay("monte-carlo", worst_episode(metrics)),
    )


def envelope(
    scenario: Scenario, groups: dict[str, Metrics], where: str = "", judged: float = math.inf
) -> Check:
    """Passes if the required share holds under each effect alone and under all together.

    `where` says on which back ends the episodes were flown, of which the twin flew those from
    number `judged` on.
    """
    shares, short, table = _tabulate(scenario, "condition", groups, groups)
    sizes: dict[str, float] = dict(full_sizes(scenario).items())
    table.header[-1:] = ["size", "unit"]
    for row in table.rows:
        name = row[0]
        row[-1:] = (
            [effect_number(name, sizes[name]), effect_unit(name)] if name in sizes else [""] * 2
        )
    # An effect that fails alone says more than all of them together.
    short.sort(key=lambda name: (name == TOGETHER, shares[name]))
    lost = [f"{DESCRIPTIONS[name]} ({percent(shares[name])} hold)" for name in short]
    finding = f"It does not hold with {listed(lost)}. " * bool(short)
    finding += f"{_count(groups, short, where)}; all are required."
    worst = short[0] if short else min(shares, key=lambda name: shares[name])
    return Check(
        "Envelope",
        not short,
        finding,
        shares,
        table,
        cause=f"it does not hold with {listed(lost, most=3)}",
        advice=advice.under_effect(worst),
        replay=replay_of(worst, worst_episode(groups[worst]), judged),
    )


def perturbations(
    scenario: Scenario, groups: dict[str, Metrics], where: str = "", judged: float = math.inf
) -> Check:
    """Passes if the required share holds under each perturbation that the scenario names."""
    required = scenario.requirements.perturbations
    shares, short, table = _tabulate(scenario, "perturbation", groups, required)
    finding = f"{_count(groups, short, where)}; the scenario requires {len(required) or 'none'}."
    if short:
        finding += f" Not withstood: {', '.join(short)}."
    faults = [name for name in short if name in required]
    worst = min(faults or shares, key=lambda name: shares[name])
    return Check(
        "Perturbations",
        not faults if required else None,
        finding,
        shares,
        table,
        required=bool(required),
        cause=f"it does not withstand {listed(faults, most=3)}",
        advice=advice.under_perturbation(worst),
        replay=replay_of(f"perturbation:{worst}", worst_episode(groups[worst]), judged),
    )


def _tabulate(
    scenario: Scenario, kind: str, groups: dict[str, Metrics], required: Container[str]
) -> tuple[dict[str, float], list[str], TextTable]:
    """The share that held in each group, the groups where that is too few, and a table."""
    shares = {name: float(metrics["held"].mean()) for name, metrics in groups.items()}
    short = [name for name, share in shares.items() if share < scenario.requirements.convergence]
    metric = headline(next(iter(groups.values())))
    rows = [
        [
            name,
            percentage(shares[name]),
            number(each[metric].mean()),
            "yes" if name in required else "no",
        ]
        for name, each in groups.items()
    ]
    marks = {
        (row, 1): "fail" if name in required else "behind"
        for row, name in enumerate(groups)
        if name in short
    }
    return shares, short, TextTable([kind, "held (%)", LABELS[metric], "required"], rows, marks)


def _count(groups: dict[str, Metrics], short: list[str], where: str) -> str:
    episodes = len(next(iter(groups.values()))["held"])
    withstood = len(groups) - len(short)
    return f"{withstood} of {len(groups)} are withstood in {episodes} episodes each{where}"


def against_braking(own: Metrics, braking: Metrics) -> Check:
    """How far it leads the classical law in the same episodes. It informs, and cannot fail."""
    lead, held = Lead.between(own, braking), [float(x["held"].mean()) for x in (own, braking)]
    finding = f"With {DESCRIPTIONS[TOGETHER]}, {lead.clause('braking')}."
    if held[0] != held[1]:
        finding += f" On the twin it holds {percent(held[0])}, and braking {percent(held[1])}."
    values = {lead.metric: [lead.own, lead.other], "held": held, "is_clear": lead.is_clear}
    return Check("Against braking", None, finding, values, required=False)


def worst_start(scenario: Scenario, entrant: ResolvedController, seed: int, backend: str) -> Check:
    """Passes if the worst episodes found on the twin hold when flown again."""
    starts = worst_case.search(scenario, entrant.ready("twin"), seed)
    flown = record_each(scenario, entrant.ready(backend), starts, backend)
    metric, rows = headline(flown[0].metrics), list[list[str]]()
    turns = np.degrees(attitude.to_rotation_vector(starts.q_BR))
    for turn, episode in zip(turns, flown, strict=True):
        vectors = (number(x + 0.0) for x in (*turn.round(1), *np.diag(episode.inertia)))
        held = "yes" if episode.metrics["held"] else "no"
        rows.append([str(len(rows)), held, number(episode.metrics[metric]), *vectors])
    failed = [row for row, episode in enumerate(flown) if not episode.metrics["held"]]
    finding = (
        f"Of the {len(flown)} worst among {worst_case.POPULATION * worst_case.GENERATIONS:,} "
        f"searched on the twin, {len(flown) - len(failed)} hold on replay. The worst one's "
        f"{' is '.join(in_words(metric, flown[0].metrics[metric]))}."
    )
    values = {"q_BR": starts.q_BR, "inertia": starts.inertia, metric: flown[0].metrics[metric]}
    header = ["episode", "held", LABELS[metric], *(f"first error, {x} (°)" for x in "xyz")]
    header += [f"J{x}{x} (kg·m²)" for x in "xyz"]
    return Check(
        "Worst case",
        not failed,
        finding,
        values,
        TextTable(header, rows, {(row, 1): "fail" for row in failed}),
        plotted=(scenario, {"the worst episode found": flown[0]}),
        cause="a search found a start from which it does not hold",
        advice=advice.WORST_CASE,
        replay=Replay("worst-case", min(failed, default=0)),
    )


def long_hold(scenario: Scenario, entrant: ResolvedController, seed: int, backend: str) -> Check:
    """Passes if the errors never leave the requirements."""
    held, required = hold(scenario, entrant.ready(backend), seed, backend), scenario.requirements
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
    excess = np.maximum(held.angle_error / required.angle, held.rate_error / required.rate)
    return Check(
        "Long hold",
        bool(excess.max() <= 1),
        finding,
        values,
        plotted=(scenario, held),
        cause="its errors leave the requirements in a long hold",
        advice=advice.LONG_HOLD,
        replay=Replay("long-hold", int(excess.max(axis=0).argmax())),
    )
