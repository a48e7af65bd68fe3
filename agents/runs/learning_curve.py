"""The learning-curve plot of a run."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from agents.runs.run_folder import History
from bsk_envs.support.files import atomic_path

_PANELS = {
    "converged": "converged (fraction)",
    "held": "held (fraction)",
    "settling_s": "mean settling time (s)",
    "tracking_error_deg": "mean tracking error (°)",
    "rate_iae_rad": "integrated rate error (rad)",
    "return": "mean return (paper's reward)",
}


def plot_learning_curve(history: History, title: str, path: Path) -> None:
    """Draw each evaluated metric against steps, and mark the checkpoint that was kept."""
    names = [name for name in _PANELS if name in history[0]]
    figure = Figure(figsize=(3.6 * len(names), 3.2), layout="constrained")
    steps = [row["steps"] for row in history]
    best = min(history, key=lambda row: row["shortfall"])
    for axes, name in zip(figure.subplots(1, len(names)), names, strict=True):
        axes.plot(steps, [row[name] for row in history])
        axes.plot(best["steps"], best[name], "o", label="kept")
        axes.set(xlabel="steps", ylabel=_PANELS[name])
        axes.set_yscale("log" if name.endswith(("_deg", "_rad")) else "linear")
        axes.xaxis.set_major_formatter(EngFormatter())
        axes.grid(alpha=0.3)
    figure.axes[0].legend()
    figure.suptitle(title, parse_math=False)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=110)
