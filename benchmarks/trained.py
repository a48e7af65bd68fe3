"""Results that need training. Runs are kept in build/benchmarks; remove one to train it again."""

import time
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import slewlab
from agents.run_folder import RunFolder
from benchmarks.flights import cell, fly, table
from benchmarks.page import IMAGES, WORK, rewrite
from slewlab.reports.tables import number

SPACECRAFT = Path(__file__).parent / "spacecraft"
_SLEW = ("converged", "settling_s")


def run(name: str, scenario: Any, **options: Any) -> RunFolder:
    """The run of that name, trained or finished if need be. One that ran out of time stays so."""
    folder = RunFolder(WORK / name)
    if not folder.record_file.exists():
        return slewlab.train(scenario, folder, **options)
    is_done = folder.final_policy.exists() and (
        "minutes" in options
        or folder.read_history()[-1]["steps"] >= folder.read_record().recipe.steps
    )
    return folder if is_done else slewlab.resume(folder, minutes=options.get("minutes"))


def demo() -> str:
    """`slewlab demo` on three seeds."""
    rows = []
    for seed in range(3):
        began = time.perf_counter()
        flown, _ = slewlab.demo(WORK / f"demo-{seed}-{time.time():.0f}", seed=seed)
        cells = (cell(m, name) for m in flown.metrics.values() for name in _SLEW)
        rows.append([str(seed), f"{time.perf_counter() - began:.0f}", *cells])
    return table(
        rows,
        ["seed", "seconds", "converged", "settling (s)", "`mrp` converged", "`mrp` settling (s)"],
    )


def own_spacecraft() -> str:
    """The default recipe on spacecraft that it was not made on."""
    rows = []
    for file in sorted(SPACECRAFT.glob("*.toml")):
        folder = run(file.stem, file)
        step = {"timing.integration_step": 0.5}
        flown = fly(str(file), {"ppo": folder, "mrp": "mrp"}, 500, overrides=step)
        cells = (cell(m, name) for m in flown.metrics.values() for name in _SLEW)
        minutes = folder.read_history()[-1]["seconds"] / 60
        rows.append(
            [
                f"[{flown.scenario.description}](../benchmarks/spacecraft/{file.name})",
                f"{minutes:.1f}",
                *cells,
            ]
        )
    header = [
        "500 episodes",
        "minutes",
        "converged",
        "settling (s)",
        "`mrp` converged",
        "`mrp` settling (s)",
    ]
    return table(rows, header)


def effort() -> str:
    """Settling against effort on Envisat, as `reward.effort` grows and as `mrp` is slowed."""
    weights = (0.2, 2, 5)
    learned = {
        f"{weight:g}": run(
            f"effort-{weight:g}",
            "envisat",
            algo="apg",
            steps=4_000_000,
            overrides={"reward.effort": weight, "episode_slews": 2, "select": "last"},
        )
        for weight in weights
    }
    gains = fly("envisat", ["mrp"], 1).entrants["mrp"].gains or {}
    slowed = [
        f"mrp:K={gains['K'] * s**2:.4g},P={gains['P'] * s:.4g}" for s in (1, 0.6, 0.45, 0.33, 0.25)
    ]
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes, rows = figure.subplots(), []
    for label, controllers in (
        ("apg, by reward.effort", learned),
        ("mrp, tuned and then slowed", slowed),
    ):
        flown = fly("envisat", controllers, 200).metrics
        points = [(m["settling_s"].mean(), m["effort_per_axis_nms"].mean()) for m in flown.values()]
        axes.plot(*zip(*points, strict=True), "o-", label=label)
        if controllers is learned:
            for (name, m), point in zip(flown.items(), points, strict=True):
                axes.annotate(name, point, xytext=(6, 4), textcoords="offset points")
                rows.append([name, *(cell(m, n) for n in (*_SLEW, "effort_per_axis_nms"))])
    axes.set(xlabel="mean settling time (s)", ylabel="effort per axis (N·m·s)", xlim=0, ylim=0)
    axes.legend(frameon=False)
    axes.grid(alpha=0.3)
    slewlab.plots.save(figure, IMAGES / "effort.png")
    return table(rows, ["`reward.effort`, 200 episodes"], (*_SLEW, "effort_per_axis_nms"))


def off_policy() -> str:
    """SAC's and TD7's `paper` recipes on Envisat, to 100,000 steps."""
    rows = []
    for algo, published in (("sac", 3997), ("td7", 4142)):
        folder = run(algo, "envisat", algo=algo, recipe="paper", steps=100_000)
        flown = fly("envisat", {"final": folder.final_policy, "best": folder}, 200).metrics
        for agent, m in flown.items():
            difference = f"{m['return'].mean() / published - 1:+.0%}".replace("%", " %")
            rows.append(
                [
                    f"`{algo}`, {agent}",
                    cell(m, "return"),
                    number(published),
                    difference,
                    *(cell(m, n) for n in _SLEW),
                ]
            )
    return table(rows, ["200 episodes", "return", "the thesis", "difference"], _SLEW)


def tracking_agents() -> str:
    """The tracking paper's agents on SLERP: two to its 5 M steps, and the LSTM for 45 minutes."""
    rows = []
    for agent, published in ((1, "1.2272 (3.10)"), (2, "0.0733 (0.146)"), (3, "0.1480 (3.59)")):
        # The MLPs are validated less often than the paper's 5,000 steps, to save time.
        options = {"minutes": 45} if agent == 3 else {"overrides": {"evaluate_every": 100_000}}
        folder = run(f"agent{agent}", "cubesat6u-slerp", recipe=f"paper-agent{agent}", **options)
        flown = fly("cubesat6u-slerp", {"best": folder}, 1000).metrics["best"]
        figures = cell(flown, "tracking_error_deg"), number(flown["tracking_error_deg"].max(), 3)
        rows.append(
            [
                f"`paper-agent{agent}`",
                number(folder.read_history()[-1]["steps"]),
                *figures,
                published,
            ]
        )
    return table(
        rows,
        ["1,000 episodes", "steps", "mean error (°)", "worst", "the paper, at 5 M: mean (worst)"],
    )


if __name__ == "__main__":
    sections = (demo, own_spacecraft, effort, off_policy, tracking_agents)
    rewrite({section.__name__.replace("_", "-"): section for section in sections})
