"""A user's flight code through the commands: the manual's page, planted faults, and the margins."""

import json
import re
import runpy
import subprocess
from pathlib import Path

import numpy as np
import pytest

import slewlab
from bsk_envs import load_scenario
from slewlab.evaluation.controllers import resolve
from slewlab.verification import worst_case
from slewlab.verification.code_faults import torque_direction, windup
from slewlab.verification.injected_margins import injected_margins
from slewlab.verification.injection import measure_loop
from slewlab.verification.linearisation import linearise

TESTS = Path(__file__).parents[1]
PAGE = (TESTS.parent / "docs" / "own-code.md").read_text("utf-8")
SCENARIO, MAPPING = re.findall(r"(?s)```toml\n(.*?)```", PAGE)
GAINS = "\n[controllers.pd]\nkp = 0.6\nkw = 1.7\n"
SMALL = "--episodes 5 --backend twin --workers 1"
SMALL += " --set requirements.convergence=0.5 --set requirements.envelope=false"
LAW = "torque[i] = -(kp[i] * beta[i] + kd[i] * beta_rate + kw[i] * dw[i]);"
INTEGRAL = "static float sum[3]; sum[i] += 0.01f * beta[i];"


@pytest.fixture(autouse=True)
def _short_search(monkeypatch):
    monkeypatch.setattr(worst_case, "GENERATIONS", 1)
    monkeypatch.setattr(worst_case, "POPULATION", 32)


@pytest.fixture
def planted(cli):
    """Writes mine.toml, and a PD for it with some of its text replaced."""
    Path("mine.toml").write_text(SCENARIO + GAINS)
    source = slewlab.new_controller("acs.c", "mine.toml")[0]

    def plant(right="", wrong=""):
        assert right in source.read_text()
        source.write_text(source.read_text().replace(right, wrong))
        scenario = load_scenario("mine.toml", {"requirements.envelope": False})
        return scenario, resolve(source, scenario)

    return plant


def test_the_manuals_commands_lead_from_c_to_a_report(cli):
    Path("mine.toml").write_text(SCENARIO)
    lines = "".join(re.findall(r"(?s)```sh\n(.*?)```", PAGE)).splitlines()
    for line in lines:
        if line.startswith("slewlab "):
            fewer = f" {SMALL}" * line.startswith("slewlab verify")
            status, printed, errors = cli(line.removeprefix("slewlab ") + fewer)
            assert status == 0, printed + errors
        else:
            subprocess.run(line.split(), check=True)
    assert len(lines) == 6
    assert "acs.c meets every requirement" in Path("out/verified/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("right", "wrong", "flags", "check", "cause"),
    [
        ("scalar < 0.0f ? -1.0f : 1.0f", "1.0f", "", "Quaternion sign", "q and -q"),
        (LAW, f"{LAW} {INTEGRAL} torque[i] -= sum[i];", "", "Windup", "integrator winds up"),
        ("= -(kp", "= -3 * (kp", "--set sensors.latency=0.5", "Linear margins", "gain is too high"),
    ],
    ids=["sign", "windup", "gain"],
)
def test_verify_names_a_planted_fault(planted, cli, right, wrong, flags, check, cause):
    planted(right, wrong)
    status, printed, _ = cli(f"verify mine.toml acs.c --json {SMALL} {flags}")
    found = json.loads(printed)
    naming = {name: each["passed"] for name, each in [*found["checks"].items()][:4]}
    assert (status, [name for name, passed in naming.items() if not passed]) == (1, [check])
    assert cause in found["conclusion"]


def test_the_advised_fall_in_gain_is_the_least_that_gives_the_margins(planted):
    scenario, entrant = planted("= -(kp", "= -6 * (kp")
    finding = injected_margins(scenario, entrant).finding
    assert "unstable" in finding
    loop = linearise(scenario, resolve("pd", scenario).ready("twin"), np.diag([2.5, 3, 2]))
    needed = 20 * np.log10(6) + 6 - loop.gain_margins()[1]
    assert int(re.search(r"With (\d+) dB less", finding)[1]) == np.ceil(needed)


def test_a_clamped_integrator_does_not_wind_up(planted):
    clamp = "sum[i] = sum[i] > 0.05f ? 0.05f : sum[i] < -0.05f ? -0.05f : sum[i];"
    assert windup(*planted(LAW, f"{LAW} {INTEGRAL} {clamp} torque[i] -= sum[i];")).passed


def test_a_torque_of_the_wrong_sign_is_named_and_less_gain_is_not_advised(planted):
    faulty = planted(LAW, f"{LAW} torque[i] *= i == 1 ? -1 : 1;")
    assert torque_direction(*faulty).finding.startswith("About y, the torque does not")
    margins = injected_margins(*faulty)
    assert (margins.passed, "too high" in margins.finding) == (False, False)


def test_a_dead_band_is_not_taken_for_wide_margins(planted):
    dead = "torque[i] *= beta[i] * beta[i] + dw[i] * dw[i] > 1e-4f;"
    check = injected_margins(*planted(LAW, f"{LAW} {dead}"))
    assert check.stands_in_the_way, check.finding


@pytest.mark.parametrize(
    ("changes", "speeds"),
    [
        ({}, None),
        ({"actuators.latency": 0.25}, [150.0, -100.0, 120.0]),
        ({"actual.sensors.attitude_period": 1.5}, None),
    ],
    ids=["nominal", "late, with momentum", "slow readings"],
)
def test_injection_agrees_with_the_linearisation(planted, changes, speeds):
    scenario, entrant = planted()
    scenario, speeds = scenario.with_overrides(changes), speeds and np.array(speeds)
    corner = scenario.spacecraft.inertia_matrix, speeds
    found = measure_loop(scenario, entrant.ready("twin"), *corner).figures()
    exact = linearise(scenario, resolve("pd", scenario).ready("twin"), *corner).figures()
    for name, value in exact.items():
        tolerance = {"rel": 0.05} if name == "delay_margin_s" else {"abs": 0.2}
        assert found[name] == pytest.approx(value, **tolerance), name


@pytest.mark.parametrize(
    ("fault", "said"),
    [("*(volatile int *)0 = 1", "acs.c crashed with SIGSEGV"), ("return 0", "is not finite")],
)
def test_a_fault_gives_a_command_that_repeats_it(planted, cli, fault, said):
    trap = f"if (state->steps == 5 && input->q_BN[1] > 0.8f) {{ {fault}; }}"
    planted("    float beta[3],", f"{trap} float beta[3],")
    status, _, errors = cli("compare mine.toml pd acs.c --backend twin --seed 4 --workers 1")
    where = re.search(r"at control step 5 of episode [1-9]\d*\.", errors)[0]
    assert (status, said in errors) == (1, True)
    status, _, again = cli(re.search(r"Repeat it with: slewlab (.*)", errors)[1])
    assert (status, said in again, where in again) == (1, True, True)


def test_a_crash_in_the_long_hold_ends_verify_with_its_replay(planted, cli):
    planted("state->steps += 1;", "if (++state->steps > 2000) { __builtin_trap(); }")
    status, printed, _ = cli(f"verify mine.toml acs.c --json --out v {SMALL}")
    found = json.loads(printed)
    assert (status, "acs.c crashed" in found["conclusion"]) == (1, True)
    assert "--condition long-hold --episode 0" in found["checks"]["Long hold"]["finding"]


def test_an_fmu_from_another_tool_is_verified_with_the_manuals_table(tmp_path):
    fmus = runpy.run_path(str(TESTS / "flight_export" / "test_fmu.py"))
    fmu = fmus["built"](tmp_path, "pythonfmu", "Pilot", fmus["FMI2"])
    fmu.with_suffix(".fmu.toml").write_text(MAPPING)
    changes = {"timing.duration": 280, "timing.integration_step": 0.5}
    required = {"convergence": 0.5, "envelope": False, "perturbations": [], "gain_margin_db": 0}
    scenario = load_scenario("envisat", changes | {"requirements": required})
    result = slewlab.verify(scenario, fmu, episodes=5, backend="twin", workers=1)
    assert result.passed, result.conclusion
    law = resolve(fmus["LAW"], scenario).ready("twin")
    exact = linearise(scenario, law, scenario.spacecraft.inertia_matrix).gain_margins()
    found = result.summary()["checks"]["Linear margins"]["nominal"]["gain_margin_db"]
    assert found[1] == pytest.approx(exact[1], abs=0.2)
