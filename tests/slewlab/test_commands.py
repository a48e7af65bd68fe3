import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import slewlab
from bsk_envs import preset_names
from bsk_envs.references.profiles import read_profile
from slewlab.evaluation import statistics

MRP = "mrp:K=0.004,P=0.01"
BAD_FILES = {
    "inertia.toml": 'extends = "innocube"\n[spacecraft]\ninertia = [1, 1, 3]',
    "key.toml": 'extends = "innocube"\n[spacecraft]\ninertai = [1, 1, 1]',
    "EMPTY.TOML": "",
    "nan.toml": 'extends = "innocube"\n[spacecraft]\nmass = nan',
    "study.toml": 'scenario = "envisat"\n[grid]\n"recipe.gama" = [0.9]',
}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare inertia.toml mrp", "inertia.toml: spacecraft.inertia: breaks the triangle"),
        ("compare key.toml mrp", "Did you mean 'inertia'?"),
        ("compare nan.toml mrp", "spacecraft.mass: must be a finite number"),
        ("compare inocube mrp", "Did you mean 'innocube'?"),
        ("compare innocube pretraind", "Did you mean 'pretrained'?"),
        ("compare innocube mrp --set 'spacecraft.wheels.0.max_torque=4 rpm'", "does not convert"),
        ("compare innocube mrp --set 'spacecraft.wheels.2.axis=[1,1,0]'", "do not span three axes"),
        ("compare innocube cut.onnx", "cut.onnx: truncated"),
        ("compare innocube pretrained --set timing.control_period=0.5", "control period of 1 s"),
        ("compare largesat pretrained:innocube", "wheels whose max_torque"),
        ("compare innocube mrp --episodes 0", "--episodes must be from 1"),
        ("compare innocube mrp --perturb gyro-nois", "Did you mean 'gyro-noise'?"),
        ("compare innocube mrp --fidelity high --backend twin", "the twin does not model"),
        ("compare cubesat6u-slerp qrf --optimal", "needs a slew to a fixed goal"),
        ("compare innocube mrp:K=1", "mrp.P: is missing"),
        ("simulate innocube mrp --reference none.csv --out new", "no such file"),
        ("train innocube --algo pop --out new", "Did you mean 'ppo'?"),
        ("train innocube --set gama=0.9 --out new", "Did you mean 'gamma'?"),
        ("train innocube --out key.toml", "not an empty folder"),
        ("train innocube --recipe EMPTY.TOML --out new", "the recipe file is empty"),
        ("train --resume new", "not a run folder"),
        ("export cut.onnx --out new", "truncated"),
        ("new key.toml", "already exists"),
        ("verify innocube nothing.onnx --out new", "no such file"),
        ("study study.toml --out new", "Did you mean 'gamma'?"),
        ("ui --port 99999", "--port must be"),
        ("compare innocube mrp --episods 3", "--episods"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(cli, line, message):
    for name, text in BAD_FILES.items():
        Path(name).write_text(text)
    Path("cut.onnx").write_bytes(slewlab.pretrained_path("innocube").read_bytes()[:9000])
    status, out, complaint = cli(line)
    assert (status, out) == (2, "")
    assert message in complaint
    assert not Path("new").exists()


@pytest.mark.parametrize(
    ("line", "shown", "unneeded"),
    [
        ("--help", "compare", "numpy pydantic Basilisk"),
        ("list", "InnoCube", "pydantic pint numba scipy onnx onnxruntime Basilisk"),
        ("new mine.toml", "Wrote", "onnx onnxruntime Basilisk"),
        ("compare innocube pretrained --episodes 1 --backend twin", "held", "onnx Basilisk"),
    ],
)
def test_a_command_loads_nothing_heavy_that_it_does_not_need(line, shown, unneeded, tmp_path):
    script = "import sys, slewlab.cli as c; c.main(sys.argv[1:]); print(*sys.modules)"
    command = [sys.executable, "-c", script, *line.split()]
    *output, modules = subprocess.check_output(command, text=True, cwd=tmp_path).splitlines()
    assert shown in "".join(output)
    assert "slewlab.cli" in modules.split()
    assert not {"torch", "pandas", "matplotlib", *unneeded.split()} & set(modules.split())


def test_list_gives_each_presets_policy(cli):
    listing = json.loads(cli("list --json")[1])
    assert list(listing) == preset_names()
    assert all(Path(each["pretrained"]).is_file() for each in listing.values())
    for name, listed in listing.items():
        scenario = slewlab.load_scenario(name)
        assert listed["description"] == scenario.description
        assert Path(listed["pretrained"]).stem == scenario.pretrained


@pytest.mark.parametrize("name", preset_names())
def test_a_new_file_is_the_scenario_that_it_is_like(cli, name):
    assert cli(f"new mine.toml --like {name}")[0] == 0
    ours, theirs = (
        slewlab.load_scenario(s).model_dump(exclude={"name", "description"})
        for s in ("mine.toml", name)
    )
    flat = [
        pd.json_normalize(json.loads(json.dumps(each), parse_float=lambda x: f"{float(x):.10g}"))
        for each in (ours, theirs)
    ]
    pd.testing.assert_frame_equal(*flat)


def test_simulate_writes_the_episode_that_compare_flies(cli):
    assert cli(f"simulate innocube {MRP} --seed 3 --episode 1 --aem --out one")[0] == 0
    rows = pd.read_csv("one/trajectory.csv", float_precision="round_trip")
    vectors = [
        f"{name}_{part}"
        for name, parts in (
            ("q_BN", "0123"),
            ("omega_BN_B", "xyz"),
            ("q_RN", "0123"),
            ("omega_RN_R", "xyz"),
            ("torque", "xyz"),
        )
        for part in parts
    ]
    assert list(rows)[:19] == ["t", *vectors, "error_deg"]
    assert rows["t"].tolist() == list(range(51))
    flown = slewlab.compare("innocube", [MRP], seed=3, episodes=2).metrics[MRP]
    assert rows["error_deg"].iloc[-1] == pytest.approx(flown["final_error_deg"][1], rel=1e-9)
    assert np.linalg.norm(rows[vectors[-3:]][:-1], axis=1).sum() == pytest.approx(
        flown["effort_nms"][1]
    )
    for file in ("flown.aem", "trajectory.csv"):
        np.testing.assert_allclose(
            np.abs(read_profile(Path("one", file)).quaternions), rows[vectors[:4]].abs(), atol=1e-12
        )


def test_a_users_profile_is_followed(cli):
    t = np.arange(0, 61, 2.0)
    rows = [f"{each},{np.sin(each / 60)},0,0,{np.cos(each / 60)}" for each in t]
    Path("turn.csv").write_text("\n".join(["time,qx,qy,qz,qw", *rows]))
    profile = "--reference turn.csv --reference-start 20"
    assert cli(f"simulate cubesat6u-slerp pretrained {profile} --out run")[0] == 0
    rows = pd.read_csv("run/trajectory.csv")
    assert (rows["t"].iloc[-1], rows["q_RN_1"][0]) == pytest.approx((40, np.sin(1 / 3)))
    np.testing.assert_allclose(rows["omega_RN_R_x"], 1 / 30)
    assert rows["error_deg"].max() < 0.05


def test_compare_prints_json_alone_and_keeps_text_as_text(cli):
    name = "=<b>x$_$.onnx"
    Path(name).write_bytes(slewlab.pretrained_path("innocube").read_bytes())
    status, out, _ = cli(
        f"compare innocube '{name}' {MRP} --episodes 3 --perturb each --optimal --json --out ."
    )
    summary, rows, page = (
        json.loads(out),
        pd.read_csv("episodes.csv"),
        Path("report.html").read_text(),
    )
    assert (status, summary["backend"], list(summary["controllers"])) == (
        0,
        "basilisk",
        [name, MRP],
    )
    assert "Every controller has the same description" in page
    own = rows[(rows["controller"] == f"'{name}") & (rows["perturbation"] == "none")]
    assert summary["controllers"][name]["settling_s"] == pytest.approx(
        own["settling_s"].agg(["mean", "std", "min", "max"]).to_dict()
    )
    assert (own["optimal_s"] < own["settling_s"]).all()
    assert 1 < summary["optimal"]["ratio"][name] < summary["optimal"]["ratio"][MRP]
    assert (len(rows), len(summary["robustness"])) == (60, 9)
    assert ("<b>x" in page, "&lt;b&gt;x" in page, "http" in page.split("base64")[0]) == (
        False,
        True,
        False,
    )


def test_episodes_do_not_depend_on_back_end_batch_or_workers():
    flown = [
        slewlab.compare("innocube", [MRP], perturb=["torque-noise"], **options).metrics[MRP][
            "effort_nms"
        ]
        for options in (
            {"episodes": 30, "workers": 1},
            {"episodes": 30, "workers": 2},
            {"episodes": 40, "backend": "twin"},
        )
    ]
    np.testing.assert_array_equal(flown[0], flown[1])
    np.testing.assert_allclose(flown[0], flown[2][:30], rtol=1e-5)


def test_a_torque_that_is_not_finite_is_an_error():
    class Lost:
        state_size = 0

        def __call__(self, m, state):
            return m.omega_BN_B * np.nan, state

    with pytest.raises(slewlab.SimulationError, match="not finite"):
        slewlab.compare("innocube", [Lost()], episodes=2)


def test_intervals_are_scipys(rng):
    values, flags = rng.normal(size=30), np.arange(50) < 47
    assert statistics.mean_interval(values) == pytest.approx(
        stats.ttest_1samp(values, 0).confidence_interval()
    )
    assert statistics.share_interval(flags) == pytest.approx(
        stats.binomtest(47, 50).proportion_ci()
    )


def test_export_keeps_another_policys_files(cli):
    assert cli("export pretrained:innocube")[0] == 0
    assert cli("export pretrained:largesat")[0] == 2
    assert Path("policy.onnx").read_bytes() == slewlab.pretrained_path("innocube").read_bytes()
    assert cli("export pretrained:largesat --force")[0] == 0


@pytest.mark.long
def test_the_demo_goes_from_training_to_a_report(tmp_path):
    comparison, report = slewlab.demo(tmp_path, steps=16_384, episodes=2)
    assert list(comparison.metrics) == ["policy.onnx", "braking", "mrp"]
    assert comparison.envelope["momentum"]["policy.onnx"]["held"].all()
    assert report.read_text().count("<img") == 4
