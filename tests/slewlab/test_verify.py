import json
from pathlib import Path

import numpy as np
import onnx
import pytest

import slewlab
from bsk_envs import load_scenario
from slewlab.verification import worst_case
from slewlab.verification.linearisation import linearise


def test_a_sampled_pd_loop_has_its_textbook_poles_and_margins():
    scenario = load_scenario("envisat", {"spacecraft.inertia": [1e4] * 3})
    law = slewlab.make_controller("pd:kp=400,kw=3000,kd=0", scenario)
    loop, a, b = linearise(scenario, law, 1e4 * np.eye(3)), 0.02, 0.3
    poles = np.sort_complex(loop.eigenvalues()[np.abs(loop.eigenvalues()) > 1e-9])
    expected = np.roots([1, a / 2 + b - 2, 1 + a / 2 - b])
    np.testing.assert_allclose(poles, np.sort_complex(np.repeat(expected, 3)), atol=1e-6)
    assert loop.gain_margins() == pytest.approx((-np.inf, 20 * np.log10(2 / b)), abs=0.01)
    # The continuous loop's phase margin over its crossover, less half a period for the hold.
    crossover = np.sqrt((b**2 + np.sqrt(b**4 + 4 * a**2)) / 2)
    assert loop.delay_margin() == pytest.approx(
        np.arctan(b * crossover / a) / crossover - 0.5, rel=0.02
    )


@pytest.mark.parametrize(
    ("gains", "stable"), [("kp=625,kw=11440,kd=440", True), ("kp=1200,kw=14400,kd=600", False)]
)
def test_the_rigid_gains_are_unstable_on_the_flexible_model_as_in_the_thesis(gains, stable):
    scenario = load_scenario("envisat-flex")
    law = slewlab.make_controller(f"pd:{gains}", scenario)
    assert linearise(scenario, law, scenario.spacecraft.inertia_matrix).is_stable() == stable


def test_a_policys_delay_margin_is_where_it_starts_to_ring_in_basilisk():
    scenario = load_scenario("envisat")
    policy = slewlab.make_controller("pretrained", scenario)
    margin = linearise(scenario, policy, scenario.spacecraft.inertia_matrix).delay_margin()
    for share, rings in ((0.7, False), (1.3, True)):
        late = {"actuators.latency": round(share * margin, 1), "timing.integration_step": 0.1}
        rates = slewlab.simulate("envisat", "pretrained", overrides=late).truth.rate_error
        assert (rates[-20:].max() > 1e-6) == rings


def test_the_search_finds_an_inertia_that_sampling_misses():
    scenario = load_scenario("innocube", {"timing.duration": 120})
    law = slewlab.make_controller("mrp:K=0.003,P=0.0082", scenario, "twin")
    moments = np.linalg.eigvalsh(worst_case.search(scenario, law, 0).inertia[0])
    assert moments[0] - 5.1e-5 < 0.0082 / 2  # past which the sampled rate loop is unstable
    assert moments[2] <= moments[0] + moments[1]


def test_verify_passes_a_good_policy_and_fails_a_broken_one(cli, rng):
    status, out, _ = cli("verify innocube pretrained --out good")
    found = json.loads(Path("good/verification.json").read_text())
    assert (status, "not proof" in out) == (0, True)
    assert [check["passed"] for check in found["checks"].values()] == [True] * 6
    assert found["checks"]["Monte Carlo"]["lower_bound"] == pytest.approx(0.05 ** (1 / 300))
    assert "evidence, not proof" in Path("good/report.html").read_text()

    model = onnx.load(slewlab.pretrained_path("innocube"))
    weight = max(model.graph.initializer, key=lambda each: np.prod(each.dims))
    weight.raw_data = rng.normal(0, 0.3, weight.dims).astype(np.float32).tobytes()
    onnx.save(model, "random.onnx")
    status, out, _ = cli("verify innocube random.onnx --episodes 20 --json")
    failed = {name for name, check in json.loads(out)["checks"].items() if not check["passed"]}
    assert status == 1
    assert failed >= {"Monte Carlo", "Worst case", "Long hold"}
