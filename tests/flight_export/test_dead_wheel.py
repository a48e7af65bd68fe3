"""The exported wheel torques, in a plain Basilisk script and in C, with a wheel that dies."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from Basilisk.architecture import messaging
from Basilisk.fswAlgorithms import inertial3D
from Basilisk.simulation import reactionWheelStateEffector, simpleNav, spacecraft
from Basilisk.utilities import SimulationBaseClass, macros

import slewlab
from agents.evaluation.rollout import closed_loop
from benchmarks.cortex_m4 import STRICT, run
from bsk_envs.dynamics.basilisk_modules import wheel_factory
from bsk_envs.maths.draws import Draws
from bsk_envs.world.episodes import World
from bsk_envs.world.measurement import Measurement
from flight_export.basilisk_module import OnnxAttitudeControl
from flight_export.onnx_controller import OnnxController
from flight_export.onnx_export import to_onnx
from flight_export.program import Program

FILE = Path(__file__).parents[2] / "benchmarks" / "spacecraft" / "agile.toml"
AGILE = slewlab.load_scenario(FILE, {"requirements.wheel_failure": True, "timing.duration": 10})
pytestmark = pytest.mark.filterwarnings("ignore::bsk_envs.ScenarioWarning")


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    return slewlab.export("pd:kp=2,kw=8", tmp_path_factory.mktemp("pd"), c=True, scenario=AGILE)


def test_onnx_and_c_isolate_the_wheel_when_the_world_does(exported, tmp_path):
    graph, craft = OnnxController(exported.onnx), AGILE.spacecraft
    world = World(AGILE.with_overrides({"actual.actuators.failure": {"wheel": 2}}), 1, "twin")
    flight = list(closed_loop(world, graph, Draws.of_episodes(0, [0]), 30))
    names, rows, outputs = ("q_BN", "omega_BN_B", "q_RN", "omega_RN_R", "wheel_speeds"), [], []
    for now in flight:
        readings = {name: getattr(now.measured, name)[0] for name in names}
        torque, policy = graph.policy.step(**readings), graph.policy
        np.testing.assert_array_equal(policy.wheel_health, now.measured.wheel_health[0])
        np.testing.assert_allclose(-policy.wheel_torques @ craft.wheel_axes, torque, atol=1e-7)
        assert np.abs(policy.wheel_torques.astype(float)).max() <= 0.1
        outputs.append([*policy.wheel_torques, *policy.wheel_health])
        fields = (", ".join(f"{x:.9e}f" for x in each) for each in readings.values())
        rows.append("{{" + "}, {".join(fields) + "}}")
    assert (policy.wheel_health.tolist(), policy.wheel_torques[2]) == ([1, 1, 0, 1], 0)

    (tmp_path / "main.c").write_text(f"""#include <stdio.h>
    #include "policy.h"
    static const policy_input inputs[] = {{{", ".join(rows)}}};
    int main(void) {{
        policy_state state; policy_telemetry seen; float torque[3], wheels[POLICY_WHEEL_COUNT];
        policy_init(&state);
        for (int k = 0; k < {len(rows)}; ++k) {{
            policy_step(&state, &inputs[k], torque);
            policy_wheel_torques(&state, wheels);
            policy_read_telemetry(&state, &seen);
            for (int i = 0; i < 4; ++i) printf("%.9g ", (double)wheels[i]);
            for (int i = 0; i < 4; ++i) printf("%.9g ", (double)seen.wheel_health[i]);
        }}
        return 0;
    }}""")
    shutil.copy(exported.onnx.with_suffix(".h"), tmp_path)
    run(
        tmp_path,
        "gcc",
        *STRICT,
        "main.c",
        str(exported.onnx.with_suffix(".c")),
        "-lm",
        "-o",
        "main",
    )
    printed = np.array(run(tmp_path, "./main").split(), float)
    np.testing.assert_allclose(printed, np.ravel(outputs), atol=1e-6)


def test_the_braking_law_behind_the_monitor_runs_in_onnxruntime_whatever_it_reads(tmp_path):
    program = Program.of_law("braking", AGILE, {"share": 0.8, "horizon": 0.4}).monitored()
    (tmp_path / "law.onnx").write_bytes(to_onnx(program).SerializeToString())
    policy, readings = (
        OnnxController(tmp_path / "law.onnx").policy,
        vars(Measurement.at_rest(AGILE)),
    )
    for speed in (np.nan, np.inf, 0.0):
        policy.step(**readings | {"q_BN": [[0.8, 0.6, 0, 0]], "wheel_speeds": [[speed] * 4]})
        assert 0.05 < np.abs(policy.wheel_torques).max() <= 0.1
        assert policy.wheel_health.all()


def test_the_basilisk_module_drives_the_wheels_and_outlives_one(exported):
    simulation = SimulationBaseClass.SimBaseClass()
    task = simulation.CreateNewTask("task", macros.sec2nano(0.1))
    simulation.CreateNewProcess("process").addTask(task)
    body, wheels = spacecraft.Spacecraft(), reactionWheelStateEffector.ReactionWheelStateEffector()
    body.hub.mHub, body.hub.IHubPntBc_B = 120.0, AGILE.spacecraft.inertia_matrix.tolist()
    body.hub.sigma_BNInit = [0.05, -0.02, 0.03]
    factory = wheel_factory(AGILE.spacecraft)
    next(iter(factory.rwList.values())).u_max = 1e-12
    factory.addToSpacecraft("wheels", wheels, body)
    navigation, goal = simpleNav.SimpleNav(), inertial3D.inertial3D()
    navigation.scStateInMsg.subscribeTo(body.scStateOutMsg)
    control = OnnxAttitudeControl(exported.onnx)
    control.attNavInMsg.subscribeTo(navigation.attOutMsg)
    control.attRefInMsg.subscribeTo(goal.attRefOutMsg)
    control.rwSpeedsInMsg.subscribeTo(wheels.rwSpeedOutMsg)
    wheels.rwMotorCmdInMsg.subscribeTo(control.rwMotorTorqueOutMsg)
    for module in (wheels, body, navigation, goal, control):
        simulation.AddModelToTask("task", module)
    simulation.InitializeSimulation()
    simulation.ConfigureStopTime(macros.sec2nano(60))
    simulation.ExecuteSimulation()

    assert control.policy.wheel_health.tolist() == [0, 1, 1, 1]
    state: messaging.SCStatesMsgPayload = body.scStateOutMsg.read()
    assert 4 * np.linalg.norm(state.sigma_BN) < AGILE.requirements.angle
