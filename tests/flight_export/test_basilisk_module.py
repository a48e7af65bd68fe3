import runpy
from pathlib import Path

import numpy as np
import pytest
from Basilisk.architecture import messaging
from Basilisk.utilities import macros
from Basilisk.utilities.SimulationBaseClass import SimBaseClass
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


def scripted(task_period):
    """A simulation whose one task runs the module on steady messages."""
    simulation, module = SimBaseClass(), OnnxAttitudeControl(POLICY)
    task = simulation.CreateNewTask("control", macros.sec2nano(task_period))
    simulation.CreateNewProcess("process").addTask(task)
    simulation.kept = navigation, reference = (
        messaging.NavAttMsg().write(messaging.NavAttMsgPayload(sigma_BN=[1e-4, 0, 0])),
        messaging.AttRefMsg().write(messaging.AttRefMsgPayload()),
    )
    module.attNavInMsg.subscribeTo(navigation)
    module.attRefInMsg.subscribeTo(reference)
    log = module.cmdTorqueOutMsg.recorder()
    for each in (module, log):
        simulation.AddModelToTask("control", each)
    simulation.InitializeSimulation()

    def run_to(seconds):
        simulation.ConfigureStopTime(macros.sec2nano(seconds))
        simulation.ExecuteSimulation()
        written, first = np.unique(log.timesWritten(), return_index=True)
        return written / 1e9, log.torqueRequestBody[first]

    return simulation, run_to


@pytest.mark.parametrize("task_period", [1 / 30, 1 / 15, 0.2])
def test_it_keeps_its_period_at_any_whole_fraction_and_starts_afresh_after_a_pause(task_period):
    simulation, run_to = scripted(task_period)
    np.testing.assert_allclose(run_to(2.01)[0], 0.2 * np.arange(11), atol=1e-6)
    simulation.disableTask("control")
    run_to(3.33)
    simulation.enableTask("control")
    times, torques = run_to(6)
    assert times[11] > 3.3
    np.testing.assert_allclose(np.diff(times[11:]), 0.2, atol=1e-6)
    np.testing.assert_array_equal(torques[11:21], torques[:10])


@pytest.mark.parametrize("task_period", [0.15, 0.4])
def test_a_task_that_cannot_keep_the_period_is_refused(task_period):
    with pytest.raises(Exception):  # noqa: B017, PT011 (Basilisk wraps it)
        scripted(task_period)[1](2)
