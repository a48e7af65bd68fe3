"""What earlier releases stored opens, flies and carries on as it did then.

`format1` is from commit b352820, and `8717354` from that commit, the first with guided policies.
"""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import slewlab
from agents.runs.machine import this_machine
from agents.runs.run_folder import RunFolder
from benchmarks.cortex_m4 import self_test
from bsk_envs import sizing
from bsk_envs.compat import release_sizing
from slewlab.evaluation.controllers import is_law
from tests.fixtures.make_8717354 import fly

FIXTURES = Path(__file__).parent / "fixtures"
EXPECTED = {
    release: json.loads((FIXTURES / release / "expected.json").read_text())
    for release in ("format1", "8717354")
}
GUIDED_RUNS = ("rigid", "modes", "cones", "orbit", "ppo", "own-cost")
FLIGHTS = [tuple(each) for each in EXPECTED["8717354"]["trajectories"]]
_RETRAINED = "pretrained:"
"""The shipped policies are not stored work. The release's flexible one is kept as a file."""
FLIGHTS[FLIGHTS.index(("envisat-flex", "pretrained:envisat-flex", "twin", 90))] = (
    "envisat-flex",
    "envisat-flex.onnx",
    "twin",
    90,
)
FLOWN, SPREADS = (np.load(FIXTURES / "8717354" / f"{x}.npy") for x in ("trajectories", "rounding"))


def assert_flown_as_stored(flight, controller):
    """Compare torques over their limit, quaternions, and rates in rad per step.

    A law is all float64, and may differ by little more than the float32 in which it was stored. A
    run's network is float32, and an ONNX file is float32 throughout. The closed loop magnifies
    that rounding, most of all along a cone's edge, so they get ten times what it was seen to do.
    """
    index, is_onnx = FLIGHTS.index(flight), controller.endswith(".onnx")
    floor = 3e-4 if is_onnx else 2e-5 if controller in GUIDED_RUNS else 1e-6
    gaps = np.abs(fly(flight[0], controller, *flight[2:]) - FLOWN[index]).max(axis=2)
    np.testing.assert_array_less(gaps, floor + 10 * SPREADS[index, int(is_onnx)])


def stored(key):
    """The cases under a key of every release's expected.json, each led by its release."""
    return [(release, case) for release, cases in EXPECTED.items() for case in cases[key]]


@pytest.fixture(autouse=True)
def release(request, tmp_path, monkeypatch):
    """Works in a copy of a release's files."""
    name = getattr(request, "param", "8717354")
    monkeypatch.chdir(shutil.copytree(FIXTURES / name, tmp_path / "stored"))
    return name


@pytest.fixture
def size_as_released(monkeypatch):
    """A law that is named is today's. With the release's parameters it must be the release's."""

    def apply():
        for module in list(sys.modules.values()):
            is_user = module not in (sizing, release_sizing)
            if is_user and vars(module).get("flight_parameters") is sizing.flight_parameters:
                monkeypatch.setattr(module, "flight_parameters", release_sizing.released_parameters)

    return apply


@pytest.mark.parametrize(
    ("release", "flight"),
    stored("flights"),
    ids=lambda each: each if isinstance(each, str) else " ".join(each[:2]),
    indirect=["release"],
)
def test_it_scores_the_same(flight, size_as_released):
    scenario, controller, expected = flight
    if is_law(controller):
        size_as_released()
    flown = slewlab.compare(scenario, [controller], episodes=2, overrides={"timing.duration": 20})
    for name, values in expected.items():
        found = flown.metrics[controller][name]
        assert found == pytest.approx(values, rel=1e-3, abs=1e-6, nan_ok=True), name


@pytest.mark.parametrize(
    "flight",
    [each for each in FLIGHTS if not each[1].startswith(_RETRAINED)],
    ids=lambda flight: " ".join(flight[:3]),
)
def test_it_flies_the_same_torques_and_states(flight, size_as_released):
    if is_law(flight[1]):
        size_as_released()
    assert_flown_as_stored(flight, flight[1])


def test_a_law_that_brakes_a_thousandth_less_would_not_pass(size_as_released):
    size_as_released()
    flight = ("rigid.toml", "braking", "twin", 90)
    share = slewlab.load_scenario("rigid.toml").controllers.braking.share
    assert_flown_as_stored(flight, f"braking:share={share}")
    with pytest.raises(AssertionError):
        assert_flown_as_stored(flight, f"braking:share={0.999 * share}")


@pytest.mark.parametrize(("release", "run"), stored("resumed"), indirect=["release"])
def test_an_unfinished_run_resumes_as_it_would_have(release, run):
    resumed = slewlab.resume(run, costs=["own.py:calm"] if run == "own-cost" else [])
    found, expected = (
        pd.DataFrame(history).drop(columns="seconds")
        for history in (resumed.read_history(), EXPECTED[release]["resumed"][run])
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-3)


@pytest.mark.parametrize("release", ["format1"], indirect=True)
def test_a_finished_run_exports_and_starts_another():
    assert slewlab.export("apg-finished", "out").mismatch < 1e-4
    settings = {"hidden": [8], "envs": 16, "batch_size": 256, "evaluate_episodes": 16}
    run = slewlab.train("innocube", "next", init="ppo-finished", steps=512, overrides=settings)
    assert run.read_record().training.observation.name == "tuned"


@pytest.mark.parametrize("run", ["rigid", "modes", "cones", "orbit"])
def test_a_guided_run_exports_what_it_flew(run, monkeypatch):
    # The stored flight is the check here, so the export's own long one is cut short.
    monkeypatch.setattr("flight_export.agreement._STEPS", 10)
    slewlab.export(run, "out")
    assert_flown_as_stored(next(each for each in FLIGHTS if each[1] == run), "out/policy.onnx")


@pytest.mark.parametrize("release", EXPECTED, indirect=True)
def test_a_study_keeps_its_job_and_takes_more_seeds():
    (result,) = Path("study/runs").glob("*/result.json")
    before, study = result.read_bytes(), Path("study.toml")
    study.write_text(study.read_text() + "seeds = [0, 1]\n")
    assert ["(done)" in job for job in slewlab.list_jobs(study, "study")] == [True, False]
    grown = slewlab.study(study, "study", workers=1)
    assert (result.read_bytes(), grown.failures) == (before, {})
    assert set(grown.table["seed"]) == {0, 1}
    recipes = [json.loads(x.read_text())["recipe"] for x in Path("study/runs").glob("*/run.json")]
    assert recipes[0]["scenario"] == recipes[1]["scenario"]
    machines = [RunFolder(run).read_record().machine for run in Path("study/runs").glob("[!.]*")]
    assert set(machines) == {None, this_machine()}


@pytest.mark.parametrize(
    ("release", "file"),
    [("format1", "innocube-ppo.onnx"), ("8717354", "monitored/policy.onnx")],
    indirect=["release"],
)
def test_a_stored_onnx_file_still_gives_c_with_the_monitor(file, monkeypatch):
    monkeypatch.setattr("flight_export.agreement._STEPS", 10)
    exported = slewlab.export(file, "out", c=True, monitor=True)
    assert exported.c_mismatch < 1e-4
    assert "2 body rate" in Path("out/policy.h").read_text()
    assert self_test(Path("out"), flags=["-std=c99"]).startswith("PASS")
