"""A user's C, as a file or a library: how it flies, and what is said when it is wrong."""

import pickle
import subprocess
from pathlib import Path

import numpy as np
import psutil
import pytest

import slewlab
from agents.evaluation.rollout import closed_loop, fly
from bsk_envs import InputError, ScenarioWarning, load_scenario
from bsk_envs.maths.draws import Draws
from bsk_envs.support.errors import ControllerFault
from bsk_envs.support.files import FOLDER_VARIABLE
from bsk_envs.world.episodes import World
from bsk_envs.world.measurement import Measurement
from flight_export.foreign import process
from flight_software.maths import attitude

ENVISAT = load_scenario("envisat", {"timing.duration": 40})
pytestmark = pytest.mark.filterwarnings("ignore:.*a half turn takes")
TYPES = """
#include <assert.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
typedef struct { double omega_BN_B[3]; } my_input;
typedef struct { int steps; } my_state;
"""


def written(folder, step, before="", init="", types=TYPES):
    """A C file whose step has this body. It takes doubles, and only one input."""
    (path := folder / "mine.c").write_text(
        f"{types}{before}\nvoid my_init(my_state *s) {{ {init} }}\n"
        "int my_step(my_state *s, const my_input *in, float torque[3]) {\n"
        f"torque[0] = torque[1] = torque[2] = 0; {step} s->steps++; return 0; }}\n"
    )
    return path


def answers(controller, rates):
    """The torque about x, by step and episode, for these rates about x."""
    m, state, torques = Measurement.at_rest(ENVISAT, rates.shape[1]), 0 * rates[:1].T, []
    for row in rates:
        m.omega_BN_B[:, 0] = row
        torque, state = controller(m, state)
        torques.append(torque[:, 0])
    return np.array(torques)


@pytest.fixture(scope="module")
def pd(tmp_path_factory):
    return slewlab.new_controller(tmp_path_factory.mktemp("pd") / "pd.c", "envisat")[0]


def test_the_c_pd_flies_as_the_built_in_one(pd, backend):
    episodes = 40 if backend == "twin" else 2  # more than a tile
    flown = slewlab.compare(ENVISAT, ["pd", str(pd)], episodes=episodes, backend=backend, workers=1)
    for name in ("effort_nms", "final_error_deg", "peak_rate_deg_s"):
        np.testing.assert_allclose(*(each[name] for each in flown.metrics.values()), rtol=1e-4)


def test_the_c_pd_is_the_law_on_any_moving_reference(pd, rng):
    m = Measurement.at_rest(ENVISAT, 200)
    m.q_BN, m.q_RN = attitude.from_rotation_vector(3 * rng.normal(size=(400, 3))).reshape(2, -1, 4)
    m.omega_BN_B, m.omega_RN_R = 0.1 * rng.normal(size=(2, 200, 3))
    ours, theirs = (slewlab.make_controller(each, ENVISAT) for each in ("pd", pd))
    expected = ours(m, np.zeros((200, 3)))[0]
    copy = pickle.loads(pickle.dumps(theirs))  # as a worker process gets it
    np.testing.assert_allclose(copy(m, np.zeros((200, 1)))[0], expected, atol=2e-3)


@pytest.mark.parametrize(
    ("before", "init", "total"),
    [
        ("static float sum = 5, *to_sum = &sum;", "", "*to_sum"),
        ("static float *sum;", "sum = malloc(4); *sum = 5;", "*sum"),
        ("static _Thread_local float sum = 5;", "", "sum"),
    ],
    ids=["global", "heap", "thread-local"],
)
def test_state_outside_the_struct_is_each_episodes_own(tmp_path, rng, before, init, total):
    path = written(tmp_path, f"torque[0] = {total} += in->omega_BN_B[0];", before, init)
    controller, rates = slewlab.make_controller(path, ENVISAT), rng.integers(9, size=(4, 35)) * 1.0
    for _ in range(2):
        np.testing.assert_array_equal(answers(controller, rates), 5 + rates.cumsum(axis=0))


def test_an_episode_with_globals_is_the_same_in_any_batch_and_either_loop(tmp_path):
    step = "static float last; last += in->omega_BN_B[0]; torque[0] = 20 - 900 * last;"
    controller = slewlab.make_controller(written(tmp_path, step), ENVISAT)
    scenario = ENVISAT.with_overrides({"task.tumble": 0.02})
    many, one = (Draws.of_episodes(0, each) for each in (range(300), [290]))
    effort = fly(scenario, controller, many, "twin")["effort_nms"]
    plain = [*closed_loop(World(scenario, 1, "twin"), controller, one, 40)]
    assert effort[290] == pytest.approx(sum(abs(each.torque[0, 0]) for each in plain[:-1]))
    assert np.ptp(effort) > 100


def test_a_state_that_it_has_left_behind_is_refused(pd):
    controller, m = slewlab.make_controller(pd, ENVISAT), Measurement.at_rest(ENVISAT)
    state = controller(m, np.zeros((1, 1)))[1]
    controller(m, state)
    with pytest.raises(InputError, match="keeps its own state"):
        controller(m, state)


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("*(volatile int *)0 = 1;", "crashed with SIGSEGV"),
        ("rand(); *(volatile int *)0 = 1;", "crashed with SIGSEGV"),  # in a process of its own
        ('puts("giving up"); assert(0);', "(?s)SIGABRT.*giving up.*Assertion"),
        ("exit(3);", r"called exit\(3\)"),
        ("for (volatile int k = 1; k;) {}", "hung for 0.3 s"),
    ],
)
def test_a_fault_names_its_row_and_step_and_the_next_flight_is_whole(
    tmp_path, monkeypatch, fault, said
):
    monkeypatch.setattr(process, "STEP_TIMEOUT", 0.3)
    path = written(tmp_path, f"if (in->omega_BN_B[0] > 0) {{ {fault} }} torque[0] = s->steps;")
    controller, rates = slewlab.make_controller(path, ENVISAT), np.zeros((3, 3))
    rates[2, 1], others = 1, psutil.Process().children(recursive=True)
    with pytest.raises(ControllerFault, match=said) as caught:
        answers(controller, rates)
    assert (caught.value.step, caught.value.row) == (2, 1)
    assert set(psutil.Process().children(recursive=True)) <= set(others)
    monkeypatch.undo()
    assert answers(controller, 0 * rates)[:, 1].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"step": "torque[0] = ;"}, r"(?s)mine.c:\d+:\d+: error.*Repeat it with: \S+ \S*mine.c"),
        ({"step": "elsewhere();", "before": "void elsewhere(void);"}, "undefined.*elsewhere"),
        ({"types": TYPES.replace("[3]", "[4]")}, r"needs omega_BN_B\[3\]"),
        ({"types": TYPES.replace("_BN_B", "_BN")}, "Did you mean 'omega_BN_B'"),
        ({"before": "#define MY_CONTROL_PERIOD_S 0.1f"}, "not the control period .* 1 s"),
        ({"before": "#define my_step other"}, "needs, for one prefix NAME"),
        ({"before": "#define float double"}, "float torque"),
    ],
)
def test_c_that_does_not_fit_is_refused_before_it_flies(tmp_path, change, said):
    path = written(tmp_path, **{"step": ""} | change)
    path.write_text(path.read_text() + "#undef float\n")
    with pytest.raises(InputError, match=said):
        slewlab.make_controller(path, ENVISAT)


def test_an_edit_to_a_header_is_seen(tmp_path):
    path = written(tmp_path, "torque[0] = GAIN;", '#include "gain.h"')
    for gain in (2, 3):
        (tmp_path / "gain.h").write_text(f"#define GAIN {gain}")
        assert answers(slewlab.make_controller(path, ENVISAT), np.zeros((1, 1))) == gain


def test_a_file_saved_as_utf_16_flies(tmp_path):
    path = written(tmp_path, "torque[0] = 7; /* 7 N·m */")
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert answers(slewlab.make_controller(path, ENVISAT), np.zeros((1, 1))) == 7


def test_a_library_flies_by_its_header_or_with_a_warning_without(pd, tmp_path):
    library, rates = tmp_path / "libpd.so", np.array([[1e-3, -2e-3]])
    subprocess.run(["gcc", "-shared", "-fPIC", pd, "-o", library], check=True)
    expected = -(14400 + 600 / 2) * rates
    with pytest.warns(ScenarioWarning, match="no pd.h beside it"):
        np.testing.assert_allclose(
            answers(slewlab.make_controller(library, ENVISAT), rates), expected, rtol=1e-6
        )
    (tmp_path / "pd.h").write_text(pd.with_suffix(".h").read_text())
    np.testing.assert_allclose(
        answers(slewlab.make_controller(library, ENVISAT), rates), expected, rtol=1e-6
    )
    library.write_text("not one")
    with pytest.raises(InputError, match="not a shared library"):
        slewlab.make_controller(library, ENVISAT)


def test_neither_the_workbench_nor_a_scenario_file_loads_code(pd, monkeypatch):
    with pytest.raises(InputError, match="unknown pretrained policy"):
        slewlab.make_controller("pretrained", ENVISAT.with_overrides({"pretrained": str(pd)}))
    monkeypatch.setenv(FOLDER_VARIABLE, str(pd.parent.resolve()))
    for name in (str(pd), f"{pd}+monitor", *(str(pd.with_suffix(x)) for x in (".so", ".fmu"))):
        with pytest.raises(InputError, match="the workbench does not load it"):
            slewlab.make_controller(name, ENVISAT)


def test_new_overwrites_nothing(cli):
    Path("acs.h").write_text("mine")
    status, _, said = cli("new acs.c --like envisat")
    assert (status, Path("acs.h").read_text(), Path("acs.c").exists()) == (2, "mine", False)
    assert "acs.h: already exists" in said
