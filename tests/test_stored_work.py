"""What release 0.1.0 stored opens, flies and carries on as it did then."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import slewlab

STORED = Path(__file__).parent / "fixtures" / "format1"
EXPECTED = json.loads((STORED / "expected.json").read_text())


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


@pytest.mark.parametrize(
    ("scenario", "controller", "expected"),
    EXPECTED["flights"],
    ids=[f"{scenario} {controller}" for scenario, controller, _ in EXPECTED["flights"]],
)
def test_it_flies_the_same(scenario, controller, expected):
    flown = slewlab.compare(scenario, [controller], episodes=2, overrides={"timing.duration": 20})
    for name, values in expected.items():
        found = flown.metrics[controller][name]
        assert found == pytest.approx(values, rel=1e-3, abs=1e-6, nan_ok=True), name


@pytest.mark.parametrize("run", EXPECTED["resumed"])
def test_an_unfinished_run_resumes_as_it_would_have(run):
    found, expected = (
        pd.DataFrame(history).drop(columns="seconds")
        for history in (slewlab.resume(run).read_history(), EXPECTED["resumed"][run])
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-3)


def test_a_finished_run_exports_and_starts_another():
    assert slewlab.export("apg-finished", "out").mismatch < 1e-4
    settings = {"hidden": [8], "envs": 16, "batch_size": 256, "evaluate_episodes": 16}
    run = slewlab.train("innocube", "next", init="ppo-finished", steps=512, overrides=settings)
    assert run.read_record().training.observation.name == "tuned"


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
