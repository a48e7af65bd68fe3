import runpy
from pathlib import Path

import numpy as np
import pytest
from Basilisk.architecture import messaging
from scipy.spatial.transform import Rotation

import slewlab
from flight_export.basilisk_module import OnnxAttitudeControl
from flight_export.runtime import OnnxPolicy, PolicyError

POLICY = slewlab.list_scenarios()["cubesat6u-squad"]["pretrained"]


def test_the_plain_basilisk_script_reaches_its_goal(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "scenarios" / "plain_basilisk.py"))
    assert float(capsys.readouterr().out.split()[-2]) < 0.5


def test_it_reads_basilisks_frames_and_keeps_its_period():
    body, goal, rate = (
        Rotation.from_mrp([0.1, 0.2, 0.3]),
        Rotation.from_mrp([0.1, 0.2, 0.301]),
        [0.001, -0.002, 0],
    )
    module = OnnxAttitudeControl(POLICY)
    with pytest.raises(PolicyError, match="attNavInMsg is not connected"):
        module.Reset(0)
    navigation = messaging.NavAttMsg().write(
        messaging.NavAttMsgPayload(sigma_BN=body.as_mrp().tolist())
    )
    payload = messaging.AttRefMsgPayload(
        sigma_RN=goal.as_mrp().tolist(), omega_RN_N=goal.apply(rate).tolist()
    )
    reference = messaging.AttRefMsg().write(payload)
    module.attNavInMsg.subscribeTo(navigation)
    module.attRefInMsg.subscribeTo(reference)
    module.Reset(0)
    module.UpdateState(0)
    q_BN, q_RN = (each.as_quat(scalar_first=True) for each in (body, goal))
    expected = OnnxPolicy(POLICY).step(q_BN=q_BN, omega_BN_B=[0, 0, 0], q_RN=q_RN, omega_RN_R=rate)
    np.testing.assert_allclose(module.cmdTorqueOutMsg.read().torqueRequestBody, expected, atol=1e-7)
    with pytest.raises(PolicyError, match=r"control period of 0\.2 s"):
        module.UpdateState(300_000_000)
