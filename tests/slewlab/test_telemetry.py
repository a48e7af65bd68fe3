import numpy as np
import pytest

import slewlab
from slewlab.telemetry import passes
from slewlab.telemetry.passes import read_telemetry
from slewlab.telemetry.tables import Reading

RPM, ROTOR = np.pi / 30, 5.1e-5
T = np.arange(12.0) * 2
RATES, SPEEDS = np.outer(T + 1, [0.25, -0.5, 0.125]), np.outer(T + 1, [10.5, 20, -30])
STAMPS = [f"2030-01-31 12:00:{t:02.0f}" for t in T]
HEADER = "time,omega_x [deg/s],omega_y [deg/s],omega_z [deg/s],wheel_0_rpm,wheel_1_rpm,wheel_2_rpm"


def lines(header, times, values, unit=""):
    rows = zip(times, values, strict=True)
    return "\n".join([header, *(",".join([f"{t}", *(f"{x:g}{unit}" for x in v)]) for t, v in rows)])


CLEAN = lines(HEADER, T, np.hstack([RATES, SPEEDS]))


def read(*paths, **reading):
    return read_telemetry(paths, slewlab.load_scenario("innocube").spacecraft, Reading(**reading))


def assert_is_the_pass(found):
    assert found.rates.t == pytest.approx(T)
    assert found.rates.values == pytest.approx(np.radians(RATES))
    assert found.wheels.values == pytest.approx(SPEEDS * RPM)


def write_grafana(folder, stamps=STAMPS):
    folder.mkdir(exist_ok=True)
    for name, values, unit in (
        ("Rates", RATES, " °/s"),
        ("RW Speeds", SPEEDS, " rpm"),
        ("RW CMDs", SPEEDS / 10, " RPM/s"),
    ):
        text = lines('"Time","X","Y","Z"', stamps, values, unit)
        (folder / f"{name}-data-{stamps[0][:10]}.csv").write_text(text, "utf-8-sig")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        f"Pass 12, as exported\n\n{CLEAN}\n\n".encode(),
        CLEAN.replace("deg/s", "°/s").encode("cp1252"),
        CLEAN.title().replace("[", "（").replace("]", "）").encode(),
        "\n".join([HEADER, *CLEAN.splitlines()[:0:-1]]).encode(),
        f"{CLEAN}\n{CLEAN.splitlines()[-1]}".encode(),
    ],
    ids=range(9),
)
def test_a_table_reads_however_it_was_saved(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    assert_is_the_pass(*read(tmp_path / "a.csv").passes)


def test_grafanas_files_are_joined_by_time_and_a_folder_may_hold_many_passes(tmp_path):
    write_grafana(tmp_path / "both")
    write_grafana(tmp_path / "both", [each.replace("01-31", "02-01") for each in STAMPS])
    write_grafana(tmp_path / "third", [each.replace("01-31", "02-02") for each in STAMPS])
    found = read(tmp_path).passes
    assert len(found) == 3
    for each in found:
        assert_is_the_pass(each)
        assert each.commands.values == pytest.approx(SPEEDS / 10 * RPM * ROTOR)


@pytest.mark.parametrize(
    ("rows", "new"),
    [(slice(0, 40), 0), (slice(10, 20), 0), (slice(30, 60), 20), (slice(38, 60), 22)],
    ids=["a copy", "a part", "an overlap", "too short to tell from chance"],
)
def test_what_two_exports_share_is_read_once(tmp_path, rng, rows, new):
    t, values = 1e9 + 0.3 * np.arange(60), rng.normal(size=(60, 6)).round(3)
    for name, own in (("a", rows), ("b", slice(40))):
        (tmp_path / f"{name}.csv").write_text(lines(HEADER, t[own], values[own]))
    found = read(tmp_path)
    assert sum(len(each.rates.t) for each in found.passes) == 40 + new
    repeats = len(t[rows]) - new
    assert (f"another pass holds too: {repeats}." in "".join(found.notes)) == bool(repeats)
    for each in found.passes:
        own = np.rint((each.start + each.rates.t - t[0]) / 0.3).astype(int)
        assert each.rates.t[0] == 0
        assert each.wheels.values == pytest.approx(values[own, 3:] * RPM)


def test_an_export_to_the_millisecond_repeats_one_to_the_second(tmp_path):
    for name, t in (("a", 1e9 + T), ("b", 1e9 + T + 0.655)):
        (tmp_path / f"{name}.csv").write_text(lines(HEADER, t, np.hstack([RATES, SPEEDS])))
    assert [len(each.rates.t) for each in read(tmp_path).passes] == [12]


def test_a_body_at_rest_does_not_repeat_itself(tmp_path):
    (tmp_path / "a.csv").write_text(lines(HEADER, 0.05 * np.arange(60), np.zeros((60, 6))))
    assert [len(each.rates.t) for each in read(tmp_path).passes] == [60]


def test_passes_whose_clocks_all_start_at_zero_are_not_repeats(tmp_path):
    for k in (1, 2):
        (tmp_path / f"{k}.csv").write_text(lines(HEADER, T, np.hstack([k * RATES, SPEEDS])))
    assert [len(each.rates.t) for each in read(tmp_path).passes] == [12, 12]


def test_wheels_on_another_clock_are_brought_to_the_rates(tmp_path):
    (tmp_path / "a.csv").write_text(
        lines("t,gyro_x (deg/s),gyro_y (deg/s),gyro_z (deg/s)", T, RATES)
    )
    t = np.arange(-1.3, 25, 0.5)
    speeds = np.outer(t + 1, [10.5, 20, -30])
    (tmp_path / "b.csv").write_text(lines("t,RW1 (rpm),RW2 (rpm),RW3 (rpm)", t, speeds))
    assert_is_the_pass(*read(tmp_path / "a.csv", tmp_path / "b.csv").passes)


def test_other_columns_can_be_named(tmp_path):
    (tmp_path / "a.csv").write_text(lines("obt,D,E,F,A,B,C", 1e3 * T, np.hstack([SPEEDS, RATES])))
    columns = {"time": ["obt"], "rates": [*"ABC"], "wheels": [*"DEF"]}
    units = {"time": "ms", "rates": "deg/s", "wheels": "rpm"}
    assert_is_the_pass(*read(tmp_path / "a.csv", columns=columns, units=units).passes)


def test_a_cell_with_no_number_is_dropped_and_counted(tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN.replace("8.0,2.25,", "8.0,null,"))
    found = read(tmp_path / "a.csv")
    assert "Dropped cells that held no number: 1." in found.notes
    kept = found.passes[0].rates
    assert kept.values == pytest.approx(np.radians(np.outer(kept.t + 1, [0.25, -0.5, 0.125])))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "a.csv"),
        ("a,b\n1,2\n", "name no body rates"),
        (CLEAN.replace("time", "x"), "no time column"),
        (CLEAN.replace("wheel_2_rpm", "battery"), "2 columns of wheels"),
        (CLEAN.replace("[deg/s]", "[volt]"), "taken for the rates"),
        (lines(HEADER, T // 8, np.hstack([RATES, SPEEDS])), "share a time"),
    ],
    ids=["empty", "other", "no time", "a wheel short", "unit", "clock"],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(slewlab.InputError, match=cause):
        read(tmp_path / "a.csv")


@pytest.mark.parametrize("limit", ["MAX_FILES", "MAX_SAMPLES"])
def test_the_limits_are_kept(tmp_path, monkeypatch, limit):
    write_grafana(tmp_path)
    monkeypatch.setattr(passes, limit, 2)
    with pytest.raises(slewlab.InputError, match="past the limit of 2"):
        read(tmp_path)
