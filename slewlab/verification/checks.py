"""What a check of `verify` is, and every check by name."""

from slewlab.verification.export_check import agreement
from slewlab.verification.finding import Check
from slewlab.verification.flown import (
    envelope,
    episodes_needed,
    long_hold,
    monte_carlo,
    perturbations,
    worst_start,
)
from slewlab.verification.limits import breaking_points
from slewlab.verification.margins import margins

__all__ = [
    "Check",
    "agreement",
    "breaking_points",
    "envelope",
    "episodes_needed",
    "long_hold",
    "margins",
    "monte_carlo",
    "perturbations",
    "worst_start",
]
