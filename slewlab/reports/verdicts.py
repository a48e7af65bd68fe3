"""What a comparison comes to: which controller to fly, by how much it leads, and what breaks it."""

from dataclasses import dataclass, replace

from agents.evaluation.metrics import CONE_MARGIN, Metrics, has_entered, headline
from bsk_envs.scenario.service import DESCRIPTIONS, TOGETHER
from slewlab.evaluation.invocation import Invocation
from slewlab.evaluation.ranking import HIGHER_IS_BETTER, Lead, in_words, withstands
from slewlab.evaluation.results import Results
from slewlab.formats.wording import percent
from slewlab.verification import advice
from slewlab.verification.flown import worst_episode

_NOMINAL, _PERTURBED = "nominal", "perturbation:"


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
        opening = f"{best} holds as required: {where}its mean {words} is {mean}"
    elif broken[second := others[0]]:
        fault = _fault(*next(iter(broken[second].items())))
        opening = f"Fly {best}: no other holds as required, and the next best, {second}, {fault}"
    else:
        opening = f"Fly {best}: {where}{Lead.between(basis[best], basis[second]).clause(second)}"
    return f"{opening}. {_weakest(comparison, best)}."


def failures(comparison: Results) -> list[Failure]:
    """One for each controller that misses the requirements in some condition."""
    broken = {name: _broken(comparison, name) for name in comparison.metrics}
    return [_failure(comparison, x, *next(iter(own.items()))) for x, own in broken.items() if own]


def _failure(comparison: Results, name: str, condition: str, metrics: Metrics) -> Failure:
    finding, entrant = f"{name} {_fault(condition, metrics)}.", comparison.entrants[name]
    episode, given = worst_episode(metrics), comparison.invocation
    remedy = advice.TO_HOLD if condition == _NOMINAL else advice.under_effect(condition)
    if entrant.gains is not None and entrant.told_as:
        given = Invocation()  # a command cannot give a law a policy's description of the spacecraft
    if condition.startswith(_PERTURBED):
        added, condition = condition.removeprefix(_PERTURBED), _NOMINAL
        given = replace(given, perturb=[*given.perturb, added])
        remedy = advice.under_perturbation(added)
    if has_entered(metrics).any():
        episode, remedy = int(metrics[CONE_MARGIN].argmin()), advice.KEEP_OUT
    options: dict[str, str | bool] = {}
    if name in comparison.envelope.get(TOGETHER, ()):
        options = {"envelope": True, "condition": condition}
    seed, backend = comparison.seed, comparison.backend
    command = given.replay(name, **options, episode=episode, seed=seed, backend=backend)
    return Failure(finding, remedy, command)


def _broken(comparison: Results, name: str) -> dict[str, Metrics]:
    """The conditions that it does not withstand: the nominal one, and then the worst first."""
    groups = {_NOMINAL: comparison.metrics, **comparison.envelope}
    required = comparison.scenario.requirements.perturbations
    groups |= {_PERTURBED + x: group for x, group in comparison.robustness.items() if x in required}
    own = {condition: group[name] for condition, group in groups.items() if name in group}
    order = sorted(own, key=lambda x: (x != _NOMINAL, x == TOGETHER, own[x]["held"].mean()))
    return {x: own[x] for x in order if not withstands(comparison.scenario, own[x])}


def _fault(condition: str, metrics: Metrics) -> str:
    effect = DESCRIPTIONS.get(condition, condition.replace(_PERTURBED, "the perturbation "))
    where = "as stated" if condition == _NOMINAL else f"with {effect}"
    if entered := has_entered(metrics).sum():
        return f"enters a cone in {entered:,.0f} of {len(metrics['held']):,} episodes {where}"
    return f"holds {percent(metrics['held'].mean())} of episodes {where}"


def _weakest(comparison: Results, name: str) -> str:
    """What breaks a controller that meets the requirements, as far as was flown."""
    shares = {x: group[name]["held"].mean() for x, group in comparison.robustness.items()}
    worst = min(shares, key=lambda x: shares[x], default="")
    if worst and shares[worst] < comparison.scenario.requirements.convergence:
        return f"The perturbation {worst} breaks {name} first ({percent(shares[worst])} hold)"
    if not comparison.envelope:
        return f"To see what breaks {name}, add --envelope"
    return f"No effect of the envelope breaks {name}, and slewlab verify finds the sizes that do"
