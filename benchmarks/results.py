"""The control results: the shipped policies against classical control and the papers."""

import numpy as np
from matplotlib.figure import Figure

import slewlab
from agents.metrics import headline
from benchmarks.flights import STEPS, cell, coarse, fly, table
from benchmarks.page import IMAGES, rewrite
from flight_export.runtime import OnnxPolicy
from slewlab.catalogue import PRETRAINED_FOLDER
from slewlab.reports.tables import number, percent

_SLEW = ("converged", "settling_s", "effort_per_axis_nms", "return")
_FLEXIBLE_GAINS, _RIGID_GAINS = "pd:kp=625,kw=11440,kd=440", "pd:kp=1200,kw=14400,kd=600"


def slews() -> str:
    """InnoCube and LargeSat, on ideal hardware and at high fidelity."""
    rows, realistic = [], []
    for name, extra in (("innocube", ["pretrained:innocube-ppo"]), ("largesat", [])):
        flown = fly(name, ["pretrained", *extra, "mrp"], 1000)
        rows += [[name, f"`{c}`", *(cell(m, n) for n in _SLEW)] for c, m in flown.metrics.items()]
        finer = {"timing.integration_step": 0.1}
        m = fly(name, ["pretrained"], 500, fidelity="high", overrides=finer).metrics["pretrained"]
        within = percent((m["final_error_deg"] <= 1).mean())
        realistic.append([name, "`pretrained`", within, *(cell(m, n) for n in _SLEW[:2])])
    twin = fly("innocube", ["pretrained"], 10_000, backend="twin").metrics["pretrained"]
    rows.insert(
        1, ["innocube, 10,000 on the twin", "`pretrained`", *(cell(twin, n) for n in _SLEW)]
    )
    return (
        table(rows, ["1,000 episodes", "controller"], _SLEW)
        + "\n\n"
        + table(
            realistic, ["`--fidelity high`, 500 episodes", "controller", "end within 1°"], _SLEW[:2]
        )
    )


def envisat() -> str:
    """Both Envisats against the thesis's best agents and its PD table."""
    thesis = {
        "envisat": {
            "pretrained": "TD7: 100 %, 69.4, 5,867, 4,157",
            _RIGID_GAINS: "100 %, 97.5, 4,917, 3,942",
            _FLEXIBLE_GAINS: "100 %, 150.5, 3,988, 3,571",
            "mrp": "",
        },
        "envisat-flex": {
            "pretrained": "SAC: 100 %, 77.7, 13,747, 4,051",
            _RIGID_GAINS: "0 %, 499, 38,445, 1,657",
            _FLEXIBLE_GAINS: "100 %, 175.1, 4,847, 3,363",
            "mrp": "",
        },
    }
    labels = {_RIGID_GAINS: "`pd`, rigid gains", _FLEXIBLE_GAINS: "`pd`, flexible gains"}
    rows = []
    for (name, published), episodes in zip(thesis.items(), (1000, 200), strict=True):
        for c, m in fly(name, list(published), episodes).metrics.items():
            ours = (cell(m, n) for n in _SLEW)
            rows.append([f"{name}, {episodes:,}", labels.get(c, f"`{c}`"), *ours, published[c]])
    header = ["episodes", "controller", *(slewlab.tables.LABELS[n] for n in _SLEW), "the thesis"]
    return table(rows, header)


def robustness() -> str:
    """Both Envisats under each perturbation."""
    conditions = [*slewlab.load_scenario("envisat").requirements.perturbations, "gyro-bias=0.01"]
    columns = [("envisat", c) for c in ("pretrained", "pd", "pd+estimator")]
    columns.append(("envisat-flex", "pretrained"))
    rows = []
    for condition in conditions:
        flown = [fly(s, [c], 200, perturb=[condition]).metrics[c] for s, c in columns]
        cells = (f"{cell(m, 'converged')}, {m['settling_s'].mean():.0f} s" for m in flown)
        rows.append([f"`{condition}`", *cells])
    return table(
        rows, ["converged and settling, 200 episodes", *(f"{s} `{c}`" for s, c in columns)]
    )


def tracking() -> str:
    """The 6U CubeSat against the paper's QRF and best agent."""
    paper = {
        "cubesat6u-slerp": {"pretrained": "agent 2: 0.0733 (0.146)", "qrf": "0.0087 (0.0107)"},
        "cubesat6u-squad": {
            "pretrained": "agent 2: 0.1253 (0.758)",
            "qrf": "0.0881 (2.48)",
            "mrp": "",
        },
    }
    rows = [
        [
            name,
            f"`{c}`",
            cell(m, "tracking_error_deg"),
            number(m["tracking_error_deg"].max(), 3),
            published[c],
        ]
        for name, published in paper.items()
        for c, m in fly(name, list(published), 1000).metrics.items()
    ]
    return table(
        rows, ["1,000 episodes", "controller", "mean error (°)", "worst", "the paper: mean (worst)"]
    )


def rates() -> str:
    """Both command lists. Nothing is random, so one episode is all of them."""
    names = ("rate_iae_rad", "rise_s", "overshoot_percent", "step_settling_s", "coupling_percent")
    rows = [
        [name, f"`{c}`", *(cell(m, n) for n in names)]
        for name in ("cubesat-rate", "pyramid-rate")
        for c, m in fly(name, ["pretrained", "pid"], 1).metrics.items()
    ]
    return table(rows, ["scenario", "controller"], names)


def optimal() -> str:
    """Each slew policy against the minimum-time solver, on the same episodes."""
    rows = []
    for name, episodes in (
        ("innocube", 100),
        ("largesat", 100),
        ("envisat", 100),
        ("envisat-flex", 25),
    ):
        flown = fly(name, ["pretrained", "mrp"], episodes, optimal=True)
        found = flown.summary()["optimal"]
        ratios = (f"{ratio:.2f}" for ratio in found["ratio"].values())
        rows.append(
            [name, f"{found['solved']} of {episodes}", number(found["settling_s"]["mean"]), *ratios]
        )
    return table(
        rows, ["scenario", "solved", "mean optimum (s)", "`pretrained` over it", "`mrp` over it"]
    )


def steps() -> str:
    """What the longer integration steps change."""
    rows = []
    for name, step in STEPS.items():
        ours, preset = (
            fly(name, ["pretrained"], 5, overrides=each).metrics["pretrained"]
            for each in (coarse(name), {})
        )
        metric = headline(ours)
        changes = (
            f"{np.abs(ours[n] - preset[n]).max() / preset[n].mean():.0e}"
            for n in (metric, "effort_nms")
        )
        rows.append([name, f"{slewlab.load_scenario(name).timing.step:g}", f"{step:g}", *changes])
    header = [
        "scenario",
        "preset's step (s)",
        "step used here",
        "largest relative change: headline",
        "effort",
    ]
    return table(rows, header)


def policies() -> str:
    """How each shipped policy was made. Also draws the README's plot."""
    figure = Figure(figsize=(8, 2.7), layout="constrained")
    slew, spread = figure.subplots(1, 2)
    flown = fly("innocube", ["pretrained", "mrp"], 1000)
    for name, metrics in flown.metrics.items():
        episode = flown.replay(name, flown.notable_episodes("pretrained")["median"])
        slew.plot(episode.t, np.degrees(episode.truth.angle_error), label=name)
        spread.hist(metrics["settling_s"], np.arange(0.5, 51), alpha=0.7, label=name)
    slew.set(xlabel="time (s)", ylabel="attitude error (°)", title="InnoCube: a median slew")
    spread.set(xlabel="settling time (s)", ylabel="episodes", title="1,000 slews in Basilisk")
    slew.legend(frameon=False)
    slewlab.plots.save(figure, IMAGES / "innocube.png")
    origins = {
        path.stem: OnnxPolicy(path).metadata for path in sorted(PRETRAINED_FOLDER.glob("*.onnx"))
    }
    rows = [
        [name, f"{int(each['parameters']):,}", f"{int(each['steps']):,}", f"`{each['command']}`"]
        for name, each in origins.items()
    ]
    return table(rows, ["policy", "parameters", "steps", "command, before `--out RUN`"])


if __name__ == "__main__":
    sections = (slews, envisat, robustness, tracking, rates, optimal, steps, policies)
    rewrite({section.__name__: section for section in sections})
