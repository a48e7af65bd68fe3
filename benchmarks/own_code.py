"""Foreign code: its speed, its margins by injection, and the time that the manual's page takes."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import psutil

import slewlab
from benchmarks.flights import SEED, table
from benchmarks.page import ROOT, rewrite
from slewlab.evaluation.controllers import resolve
from slewlab.verification.corners import corners
from slewlab.verification.injection import measure_loop
from slewlab.verification.linearisation import linearise

_MANUAL = (ROOT / "docs" / "own-code.md").read_text("utf-8")
_SCENARIO = re.findall(r"(?s)```toml\n(.*?)```", _MANUAL)[0]
_ROUNDS = 3
_FLIGHTS = {"basilisk": 100, "twin": 10_000}
"""Episodes: the default of `compare`, and enough on the twin that starting up does not count."""
_FIGURES = {
    "gain_margin_db": "gain margins (dB)",
    "phase_margin_deg": "phase margin (°)",
    "delay_margin_s": "delay margin (s)",
    "sensitivity_peak_db": "peak of S (dB)",
}


def _processor_time() -> float:
    """Of this process and all its children, whether they have ended or not [s]."""
    living = (each.cpu_times() for each in psutil.Process().children(recursive=True))
    return sum(os.times()[:4]) + sum(each.user + each.system for each in living)


def _timed(file: Path, backend: str) -> float:
    began = _processor_time()
    episodes = _FLIGHTS[backend]
    slewlab.compare("innocube", [file], episodes=episodes, seed=SEED, backend=backend, workers=1)
    return _processor_time() - began


def speed() -> str:
    """`compare` of one export's two files in turn, after a call of each that is not timed."""
    rows = []
    for controller, scenario in (("pd", "innocube"), ("pretrained:innocube", None)):
        with tempfile.TemporaryDirectory() as folder:
            onnx = slewlab.export(controller, folder, c=True, scenario=scenario).onnx
            files = onnx, onnx.with_suffix(".c")
            for backend, episodes in _FLIGHTS.items():
                rounds = [[_timed(each, backend) for each in files] for _ in range(1 + _ROUNDS)][1:]
                medians = (f"{statistics.median(each):.2f}" for each in zip(*rounds, strict=True))
                ratio = statistics.median(c / ours for ours, c in rounds)
                flown = f"`{controller}`, {backend}, {episodes:,} episodes"
                rows.append([flown, *medians, f"{ratio:.2f}", "≤ 1"])
    return table(rows, ["InnoCube", "ONNX (s)", "C (s)", "ratio", "target"])


def margins() -> str:
    """The largest difference over the corners, between the C by injection and its source's own."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (mine := folder / "mine.toml").write_text(_SCENARIO)
        policy = slewlab.export("pretrained:innocube", folder, c=True).onnx
        cases: dict[str, tuple[str | Path, str | Path, Path]] = {
            "the manual's PD": (mine, "pd", slewlab.new_controller(folder / "acs.c", mine)[0]),
            "InnoCube's policy": ("innocube", policy, policy.with_suffix(".c")),
        }
        rows = [[label, *_differences(*case)] for label, case in cases.items()]
    return table(rows, ["controller", "corners", *_FIGURES.values()])


def _differences(name: str | Path, source: str | Path, code: Path) -> list[str]:
    scenario, gaps = slewlab.load_scenario(name), []
    ours, theirs = (resolve(x, scenario, in_service=True).ready("twin") for x in (source, code))
    for each in corners(scenario).values():
        exact, found = (
            method(each.scenario, controller, each.inertia, each.wheel_speeds)
            for method, controller in ((linearise, ours), (measure_loop, theirs))
        )
        if exact is None or found is None:
            raise SystemExit(f"{code} does not come to rest at a corner of {name}.")
        a, b = exact.figures(), found.figures()
        gaps.append([np.abs(np.nan_to_num(a[x]) - np.nan_to_num(b[x])).max() for x in _FIGURES])
    return [str(len(gaps)), *(f"{each:.2f}" for each in np.max(gaps, axis=0))]


def manual() -> str:
    """The page's commands up to the report, each in a new process, with an empty cache folder."""
    lines = re.findall(r"(?m)^slewlab (.*)", _MANUAL.partition("## The C interface")[0])
    times: dict[str, float] = {}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mine.toml").write_text(_SCENARIO)
        environment = os.environ | {"SLEWLAB_CACHE": f"{folder}/cache"}
        run = partial(subprocess.run, cwd=folder, env=environment, check=True, capture_output=True)
        for line in lines:
            began = time.perf_counter()
            run([sys.executable, "-m", "slewlab", *line.split()])
            times[line.split()[0]] = time.perf_counter() - began
    times["all four"] = sum(times.values())
    rows = [[name, f"{each:.0f}"] for name, each in times.items()]
    return table(rows, ["command", "elapsed (s)"])


if __name__ == "__main__":
    rewrite({"own-code-speed": speed, "own-code-margins": margins, "own-code-manual": manual})
