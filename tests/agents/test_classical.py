import numpy as np
import pytest

import slewlab
from agents.classical.basilisk_mrp import BasiliskMrp, BasiliskSteering
from agents.classical.laws import make_law
from agents.classical.tuning import search
from agents.evaluation.rollout import closed_loop, fly
from bsk_envs import load_scenario
from bsk_envs.maths.draws import Draws
from bsk_envs.world.episodes import World
from bsk_envs.world.measurement import Measurement


def test_the_batched_mrp_law_is_basilisks(skewed):
    changes = {"reference.kind": "squad", "task.tumble": 0.05, "actuators.initial_speed": 0.3}
    scenario = skewed.with_overrides(changes)
    _, m = World(scenario, 20, "twin").reset(Draws.of_episodes(0, range(20)))
    ours = make_law("mrp", scenario, {"K": 0.3, "P": 1.1})(m, np.zeros((20, 0)))[0]
    np.testing.assert_allclose(ours, BasiliskMrp(scenario, 0.3, 1.1)(m, None)[0], atol=1e-12)


def test_the_batched_steering_law_is_basilisks(skewed):
    changes = {"reference.kind": "squad", "task.tumble": 0.05, "actuators.initial_speed": 0.3}
    scenario, draws = skewed.with_overrides(changes), Draws.of_episodes(0, range(5))
    gains = {"K1": 0.5, "K3": 2, "omega_max": 0.05, "P": 1.1, "Ki": 0.1, "integral_limit": 0.08}
    ours, theirs = make_law("steering", scenario, gains), BasiliskSteering(scenario, gains)
    states = [np.zeros((5, law.state_size)) for law in (ours, theirs)]
    for instant in closed_loop(World(scenario, 5, "twin"), ours, draws, 10):
        torques, states = zip(
            *(law(instant.measured, x) for law, x in zip((ours, theirs), states, strict=True)),
            strict=True,
        )
        np.testing.assert_allclose(*torques, atol=1e-12)


def test_tuned_steering_keeps_under_a_rate_limit(skewed):
    limited = skewed.with_overrides({"task.rate_limit": "3 deg/s", "timing.duration": 200})
    flown = slewlab.compare(limited, ["steering"], episodes=10).metrics["steering"]
    assert flown["held"].all()
    assert 2 < flown["peak_rate_deg_s"].max() < 3


def test_tuned_gains_beat_their_neighbours_on_fresh_episodes(skewed):
    gains, draws = search("mrp", skewed), Draws.of_episodes(5, range(200))

    def flown(K=1, P=1):
        return fly(
            skewed,
            make_law("mrp", skewed, {"K": K * gains["K"], "P": P * gains["P"]}),
            draws,
            "twin",
        )

    tuned = flown()
    assert tuned["converged"].all()
    for neighbour in ({"K": 0.6}, {"K": 1.7}, {"P": 0.6}, {"P": 1.7}):
        assert tuned["settling_s"].mean() < flown(**neighbour)["settling_s"].mean()


@pytest.mark.parametrize(
    ("plant", "gains", "converged", "settling", "effort"),
    [
        ("envisat", "kp=1200,kw=14400,kd=600", 1, 100.4, 5252),
        ("envisat", "kp=625,kw=11440,kd=440", 1, 149.2, 3748),
        ("envisat-flex", "kp=1200,kw=14400,kd=600", 0, 499, 38100),
        ("envisat-flex", "kp=625,kw=11440,kd=440", 1, 185.6, 5126),
    ],
)
def test_pd_gives_the_thesis_table(plant, gains, converged, settling, effort):
    flown = slewlab.compare(plant, {"pd": f"pd:{gains}"}, episodes=300, backend="twin").metrics[
        "pd"
    ]
    assert flown["converged"].mean() == pytest.approx(converged, abs=0.02)
    assert flown["settling_s"].mean() == pytest.approx(settling, rel=0.1)
    assert flown["effort_per_axis_nms"].mean() == pytest.approx(effort, rel=0.1)


@pytest.mark.parametrize("fault", ["gyro-noise", "gyro-bias", "gyro-drift"])
def test_pd_needs_the_estimator_under_a_gyro_fault(fault):
    laws = ["pd", "pd+estimator"]
    flown = slewlab.compare("envisat", laws, episodes=300, perturb=[fault], backend="twin")
    # A bias below 0.042°/s leaves PD within 1°, and 2 % of the draws are that small.
    assert flown.metrics["pd"]["converged"].mean() < 0.05
    assert flown.metrics["pd+estimator"]["converged"].all()


def test_the_integral_removes_a_steady_error():
    changes = {
        "actuators.coulomb_friction": 2e-5,
        "actuators.initial_speed": 0.05,
        "task.start": "reference",
    }
    changes |= {"randomisation.inertia": "none", "timing.duration": 300}
    laws = {"pd": "pd:kp=2e-3,kw=8e-3", "pid": "pid:kp=2e-3,kw=8e-3,ki=4e-5"}
    flown = slewlab.compare("innocube", laws, episodes=8, backend="twin", overrides=changes).metrics
    # At rest the proportional term alone balances the friction of three spinning wheels.
    assert np.median(flown["pd"]["final_error_deg"]) == pytest.approx(
        np.degrees(2 * 3**0.5 * 0.01), rel=0.02
    )
    assert np.median(flown["pid"]["final_error_deg"]) < 0.05


@pytest.mark.parametrize(
    ("name", "paper"), [("cubesat6u-slerp", 0.0087), ("cubesat6u-squad", 0.0881)]
)
def test_qrf_tracks_as_well_as_the_papers(name, paper):
    flown = slewlab.compare(name, ["qrf"], episodes=200, backend="twin").metrics["qrf"]
    assert flown["tracking_error_deg"].mean() < paper


@pytest.mark.parametrize("name", ["cubesat-rate", "pyramid-rate"])
def test_pid_follows_the_commands_in_basilisk(name):
    episode = slewlab.simulate(name, "pid")
    assert episode.metrics["converged"]
    assert episode.truth.omega_BN_B[:, 0].max() == pytest.approx(
        episode.truth.omega_RN_R.max(), rel=0.03
    )


def test_the_rate_pid_neither_kicks_nor_winds_up():
    scenario = load_scenario("cubesat-rate")
    law = make_law("pid", scenario, {"kp": 10.0, "ki": 5.0, "kd": 100.0})
    m, state = Measurement.at_rest(scenario.spacecraft), np.zeros((1, law.state_size))
    _, state = law(m, state)
    m.omega_RN_R[0] = 0.01, 1, 0
    torque, state = law(m, state)
    np.testing.assert_allclose(torque[0] / 1.6e-4, [0.1, 1, 0])
    for _ in range(1000):
        _, state = law(m, state)
    np.testing.assert_allclose(state[0, 1:4], [0.9, 0, 0], atol=0.003)
