import numpy as np
import pytest
import scipy.linalg
from scipy import stats

from bsk_envs import load_scenario
from bsk_envs.support.errors import InputError
from slewlab.api import checks
from slewlab.evaluation.controllers import resolve
from slewlab.verification import indices
from slewlab.verification.pointing import Observation

PD = "pd:kp=400,kw=3000,kd=0"
SPHERE = {"spacecraft.inertia": [1e4] * 3, "requirements.envelope": False}


def column(values):
    return np.asarray(values, float)[:, None, None]


@pytest.mark.parametrize("seed", range(5))
def test_a_sinusoid_has_the_indices_of_its_closed_form(seed):
    rng = np.random.default_rng(seed)
    bias, omega, window, apart = rng.normal(), rng.uniform(0.01, 0.3), *rng.integers(2, 60, 2)
    error = column(bias + np.sin(omega * np.arange(100_000)))
    kept = np.sin(omega * window / 2) / (window * np.sin(omega / 2))
    assert np.ptp(indices.mean_error(error, window)) / 2 == pytest.approx(abs(kept), rel=1e-3)
    assert indices.mean_error(error, window).mean() == pytest.approx(bias, abs=2e-3)
    assert indices.relative_error(error, window).var() == pytest.approx((1 - kept**2) / 2, rel=0.02)
    drift = abs(2 * kept * np.sin(omega * apart / 2))
    assert indices.drift_error(error, window, apart).max() == pytest.approx(drift, rel=1e-3)


def test_a_steady_drift_shows_in_rpe_and_in_pde():
    error = column(0.5 * np.arange(100))
    assert np.abs(indices.relative_error(error, 11)).max() == pytest.approx(0.5 * 5)
    np.testing.assert_allclose(indices.drift_error(error, 11, 30), 0.5 * 30)


def test_the_interpretations_differ_as_their_distributions_say():
    # A sin(ωt), with A uniform from 0 to 1: P(|e| < x) = (2/π)(asin x + x acosh(1/x)).
    sizes = np.abs(np.sin(np.linspace(0, np.pi, 1001))[:, None] * np.linspace(0, 1, 1001))
    assert indices.bound(sizes, 0.9, "ensemble") == pytest.approx(0.9, abs=2e-3)
    assert indices.bound(sizes, 0.9, "temporal") == pytest.approx(np.sin(0.45 * np.pi), abs=2e-3)
    x = indices.bound(sizes, 0.9, "mixed")
    assert 2 / np.pi * (np.arcsin(x) + x * np.arccosh(1 / x)) == pytest.approx(0.9, abs=2e-3)


def test_gyro_noise_gives_the_ape_and_the_torque_of_the_loops_lyapunov_equation():
    noise, gains = 1e-4, np.array([[0.02, 0.3]])
    push = np.array([[0.5], [1.0]])
    closed = np.array([[1, 1], [0, 1]]) - push @ gains
    covariance = scipy.linalg.solve_discrete_lyapunov(closed, push @ push.T * (0.3 * noise) ** 2)
    ape = np.sqrt(covariance[0, 0]) * stats.chi(3).ppf(0.95)
    torque = 1e4 * np.sqrt(3 * ((gains @ covariance @ gains.T).item() + (0.3 * noise) ** 2))

    def check(limits):
        scenario = load_scenario("envisat", SPHERE | {"sensors.gyro_noise": noise} | limits)
        return checks.pointing(scenario, resolve(PD, scenario), 40, 0, "twin")

    found = check({})
    assert found.verdict == "shown"
    assert found.values["ape"]["value_rad"] == pytest.approx(ape, rel=0.04)
    assert found.values["holding_torque_nm"] == pytest.approx(1.04 * torque, rel=0.04)  # the worst
    assert check({"requirements.ape.limit": 1.1 * ape}).verdict == "pass"
    failed = check({"requirements.ape.limit": 1.1 * ape, "requirements.holding_torque": torque / 2})
    assert (failed.verdict, failed.cause[:18]) == ("FAIL", "its holding torque")


def test_a_ringing_modes_torque_is_that_of_its_energy_and_either_can_be_required():
    mode = {"coupling": [10, 0, 0], "frequency": 0.05, "damping": 0}
    limit = {"actual.spacecraft.modes": [mode], "requirements.vibration_energy": "1 uJ"}
    scenario = load_scenario("envisat", SPHERE | limit)
    found = checks.pointing(scenario, resolve(PD, scenario), 4, 0, "twin")
    # η = A sin ωt has E = ω²A²/2, and a torque δ ω² A whose root mean square is δ ω √E.
    expected = 10 * 0.05 * np.sqrt(found.values["vibration_j"])
    assert found.values["modal_torque_nm"] == pytest.approx(expected, rel=0.03)
    assert found.values["holding_torque_nm"] == pytest.approx(expected, rel=0.15)
    assert (found.verdict, found.cause[:22]) == ("FAIL", "its residual vibration")


@pytest.mark.parametrize(
    ("preset", "table", "message"),
    [
        ("envisat", {"rpe": {"window": 1}}, "at least 2 control periods"),
        ("envisat", {"pde": {"window": 20, "separation": 10}}, "at least the window"),
        ("envisat", {"mpe": {"window": "30 day"}}, "past the limit"),
        ("cubesat6u-slerp", {"mpe": {"window": "1 h"}}, "second half of the profile"),
        ("cubesat-rate", {"ape": {"limit": 1}}, "no attitude"),
    ],
)
def test_an_index_that_cannot_be_had_is_refused(preset, table, message):
    with pytest.raises(InputError, match=message):
        Observation.of(load_scenario(preset, {"requirements": table}))
