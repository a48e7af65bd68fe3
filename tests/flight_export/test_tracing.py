import numpy as np
import onnxruntime
import pytest

from bsk_envs import load_scenario
from bsk_envs.maths.draws import Draws
from bsk_envs.support.errors import ExportError
from bsk_envs.world.episodes import World
from bsk_envs.world.measurement import Measurement
from flight_export.agreement import rounded_answers
from flight_export.tracing import trace
from flight_software.maths import attitude
from flight_software.maths.arrays import apply, below, blend, join, largest, like, namespace, within


def recordable(m, state):
    xp, gains = namespace(state), like(np.array([[2.0, 0.5, -1.0]]), state)
    turned = apply(attitude.flat_dcm(m.q_BR), state[:, -3:] * (gains[:, :1] + 1))
    torque = blend(below(gains, 1.0), turned, within(attitude.to_mrp(m.q_BN), -0.2, 0.1))
    column = attitude.angle(m.q_BR)[:, None]
    return torque, join(largest(state), 1 / (2 - xp.tanh(column)), xp.ones_like(m.q_RN[..., 1:3]))


def with_powers(m, state):
    return m.q_BR[:, 1:] ** 2, namespace(state).log1p(state * state)


@pytest.mark.parametrize("law", [recordable, with_powers])
def test_a_graph_computes_what_numpy_does_at_any_batch_size(law, rng):
    scenario = load_scenario("innocube")
    model = trace(law, scenario, {"state": 4}, ["next_state"])
    session = onnxruntime.InferenceSession(model.SerializeToString())
    for size in (1, 7):
        _, m = World(scenario, size, "twin").reset(Draws.of_episodes(0, range(size)))
        given = vars(m) | {"state": rng.normal(size=(size, 4))}
        feed = {each.name: given[each.name].astype(np.float32) for each in session.get_inputs()}
        for found, expected in zip(session.run(None, feed), law(m, given["state"]), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-5)


def test_an_operation_that_onnx_lacks_is_refused_by_name():
    def law(m, state):
        return m.omega_BN_B, namespace(state).cumulative_sum(state)

    with pytest.raises(ExportError, match="cumulative_sum"):
        trace(law, load_scenario("innocube"), {"state": 4}, ["next_state"])


def test_rounding_moves_values_apart_and_leaves_a_repeated_reading_a_repeat(rng):
    m = Measurement.at_rest(load_scenario("envisat"), 5)
    m.q_BN[:] = rng.normal(size=(5, 4))
    moved, gap = rounded_answers(lambda m, last: (m.q_BN, m.q_BN + last), m, -m.q_BN)
    assert not gap.any()
    spread = np.ptp(moved / m.q_BN, axis=0)
    assert 1e-6 < spread.min() <= spread.max() <= 4e-6
