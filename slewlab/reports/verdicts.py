"""What a comparison comes to: which controller to fly, by how much it leads, and what breaks it."""

from dataclasses import dataclass

from agents.evaluation.metrics import CONE_MARGIN, Metrics, has_entered, headline
from bsk_envs.scenario.service import DESCRIPTIONS, TOGETHER
from slewlab.evaluation.invocation import Invocation
from slewlab.evaluation.ranking import HIGHER_IS_BETTER, Lead, in_words, withstands
from slewlab.evaluation.results import Results
from slewlab.formats.wording import percent
from slewlab.verification import advice
from slewlab.verification.flown import worst_episode

_NOMINAL = "nominal"


@dataclass(frozen=True)
class Failure:
    """A controller's worst condition, in words, with what to try and the command of a replay."""

    finding: str
    advice: str
    command: str


def comparison_verdict(comparison: Results) -> str:
    """Two sentences. Only those that flew the envelope take part, if any did."""
    scenario, basis = comparison.scenario, comparison.envelope.get(TOGETHER, comparison.metrics)
    metric = headline(next(iter(basis.values())))
    broken = {name: _broken(comparison, name) for name in basis}

    def rank(name: str) -> tuple[float, float]:
        lost = sum(1 - m["held"].mean() + has_entered(m).mean() for m in broken[name].values())
        return lost, basis[name][metric].mean() * (-1 if metric in HIGHER_IS_BETTER else 1)

    best, *others = sorted(basis, key=rank)
    # A network has to earn its place, so a law that does as well is the one to fly.
    for name in others if comparison.entrants[best].gains is None and not broken[best] else ():
        is_law = comparison.entrants[name].gains is not None
        if is_law and not broken[name] and not Lead.between(basis[best], basis[name]).is_clear:
            best, others = name, [best]
            break
    where = f"with {DESCRIPTIONS[TOGETHER]}, " * bool(comparison.envelope)
    if broken[best]:
        share = percent(scenario.requirements.convergence)
        opening = f"{best} does not meet the requirement that {share} of episodes hold"
        if others:
            opening = f"None meets the requirement that {share} of episodes hold; {best} is nearest"
        opening += " clear of the cones" * (bool(scenario.keep_out) and not others)
        return f"{opening}. It {_fault(*next(iter(broken[best].items())))}."
    if not others:
        words, mean = in_words(metric, basis[best][metric].mean())
        opening = f"{best} meets the requirements: {where}its mean {words} is {mean}"
    elif broken[second := others[0]]:
        fault = _fault(*next(iter(broken[second].items())))
        opening = (
            f"Fly {best}: no other meets the requirements, and the next best, {second}, {fault}"
        )
    else:
        opening = f"Fly {best}: {where}{Lead.between(basis[best], basis[second]).clause(second)}"
    return f"{opening}. {_weakest(comparison, best)}."


def failures(comparison: Results) -> list[Failure]:
    """One for each controller that misses the requirements in some condition."""
    found = []
    for name in comparison.metrics:
        if not (broken := _broken(comparison, name)):
            continue
        condition, metrics = next(iter(broken.items()))
        episode, remedy = worst_episode(metrics), advice.under_effect(condition)
        if has_entered(metrics).any():
            episode, remedy = int(metrics[CONE_MARGIN].argmin()), advice.KEEP_OUT
        elif condition == _NOMINAL:
            remedy = advice.TO_HOLD
        options: dict[str, str | bool] = {}
        if name in comparison.envelope.get(TOGETHER, ()):
            options = {"envelope": True, "condition": condition}
        entrant = comparison.entrants[name]
        # `simulate` could not give a law the description of the policy that it flew beside.
        is_told_otherwise = entrant.gains is not None and entrant.told_as
        command = (Invocation() if is_told_otherwise else comparison.invocation).replay(
            name,
            **options,
            episode=episode,
            seed=comparison.seed,
            backend=comparison.backend,
        )
        found.append(Failure(f"{name} {_fault(condition, metrics)}.", remedy, command))
    return found


def _broken(comparison: Results, name: str) -> dict[str, Metrics]:
    """The conditions that it does not withstand: the nominal one, and then the worst first."""
    groups = {_NOMINAL: comparison.metrics, **comparison.envelope}
    own = {condition: group[name] for condition, group in groups.items() if name in group}
    order = sorted(own, key=lambda x: (x != _NOMINAL, x == TOGETHER, own[x]["held"].mean()))
    return {x: own[x] for x in order if not withstands(comparison.scenario, own[x])}


def _fault(condition: str, metrics: Metrics) -> str:
    where = "as stated" if condition == _NOMINAL else f"with {DESCRIPTIONS[condition]}"
    if entered := has_entered(metrics).sum():
        return f"enters a cone in {entered:,.0f} of {len(metrics['held']):,} episodes {where}"
    return f"holds {percent(metrics['held'].mean())} of episodes {where}"


def _weakest(comparison: Results, name: str) -> str:
    """What breaks a controller that meets the requirements, as far as was flown."""
    shares = {x: group[name]["held"].mean() for x, group in comparison.robustness.items()}
    worst = min(shares, key=lambda x: shares[x], default="")
    if worst and shares[worst] < comparison.scenario.requirements.convergence:
        return f"The perturbation {worst} breaks it first ({percent(shares[worst])} hold)"
    if not comparison.envelope:
        return "To see what breaks it, add --envelope"
    return "No effect of the envelope breaks it, and slewlab verify finds the sizes that do"
