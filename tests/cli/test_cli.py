import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import truth

import jtod
from jtod.cli import main
from jtod.files.problem import shipped


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(line.split()), *capsys.readouterr())


def edited(tmp_path, name, old, new):
    text = shipped()[name].read_text("utf-8")
    assert old in text
    (tmp_path / "p.toml").write_text(text.replace(old, new), "utf-8")


def test_the_report_is_short(run):
    status, out, err = run("solve case5")
    assert (status, err) == (0, "")
    assert "0.288284" in out
    assert len(out.splitlines()) < 15


@pytest.mark.parametrize("name", shipped())
def test_json_is_one_object_whose_figures_follow_from_its_matrices(run, name):
    status, out, _ = run(f"solve {name} --json --starts 1")
    d, s = json.loads(out), jtod.load(name)
    matrices = [np.array(d[key]) for key in ("precoder", "offset", "equalizer")]
    assert (status, d["status"]) == (0, "converged")
    if s.samples is None:
        assert d["mse"] == pytest.approx(truth.stream_mse(s, *matrices).sum())
    else:
        each = [
            jtod.Design(s.replace(gains=g, samples=None), *matrices[:2]) for g in s.sample_gains
        ]
        assert d["mse"] == pytest.approx(np.mean([one.mse for one in each]))
        assert "sample_gains" not in d
    assert d["dimming"] == pytest.approx(sum(d["offset"]) / s.total_power if s.total_power else 1)
    assert ("worst_case_mse" in d) == (name == "robust")


def test_the_keys_of_the_users_can_be_set(run, tmp_path):
    keys = "--set detectors_per_user=[1,3] --set access=noma --set decoding_order=[2,1] --starts 1"
    status, out, _ = run(f"solve downlink {keys} --json --plot d.svg")
    d = json.loads(out)
    assert (status, d["scenario"]["decoding_order"]) == (0, [2, 1])
    assert (len(d["user_rate"]), len(d["decoding_sinr"]), np.shape(d["equalizer"])) == (
        2,
        3,
        (3, 4),
    )
    assert "user: stream" in (tmp_path / "d.svg").read_text("utf-8")
    status, out, _ = run(f"ser downlink {keys} --json --symbols 100")
    assert (status, json.loads(out)["analytic_ser"]) == (0, None)
    status, _, err = run(f"solve downlink {keys} --certify")
    assert status == 2
    assert "access = 'noma'" in err


def test_warnings_go_to_standard_error(run):
    status, out, err = run("solve case2 --json")
    assert (status, len(json.loads(out)["warnings"])) == (0, 1)
    assert err.startswith("jtod: warning: 3 of 6 streams are dead")


def test_a_long_run_shows_progress_on_standard_error(run):
    _, out, err = run("solve case5 --method alternating --starts 9999 --time-limit 1.5 --progress")
    assert "/9999" in err
    assert "time_limit" in out


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("shot_factor =", "shot_facter =", "shot_facter"),
        ("0.25", "-0.25", "gains must be at least 0"),
        ("0.25", "nan", "gains must be finite"),
        ("0.25, ", "", "gains is ragged"),
        ("dimming = 1.0", "dimming = 2", "dimming must be"),
    ],
)
def test_a_bad_file_gives_one_line_and_status_2(run, tmp_path, old, new, message):
    edited(tmp_path, "case5", old, new)
    status, out, err = run("solve p.toml")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve case6", "did you mean"),
        ("solve gone.toml", "No such file"),
        ("solve case5 --starts x", "not a whole number"),
        ("solve case5 --out missing/d.json", "no folder"),
        ("solve case5 --out d.txt", "must end in"),
        ("ser case5 --symbols 0", "symbols must be"),
        ("sweep case5 --vary dimming", "KEY=VALUES"),
        ("sweep case5 --vary dimming=1 --plot p.gif", "must end in"),
        ("sweep case5", "needs --vary"),
        ("sweep case5 --vary dimming=1 --below 2", "need --placements"),
        ("sweep case5 --vary dimming=1 --metric gone.py:f", "No such file"),
        ("sweep case5 --scheme dimming=1", "a name of its own"),
        ("solve case5 --plot p.gif", "must end in"),
        ("solve case5 --set dimming", "KEY=VALUE"),
        ("solve case5 --set lighting.dimmin=1", "did you mean 'dimming'"),
        ("solve case5 --set led_peak=[1,", "not a TOML value"),
        ("solve case5 --set room.reflections=1", "with a room"),
        ("solve case5 --set transpose=true", "gains=FILE"),
        ("compare case5 --solvers NOPE", "NOPE"),
        ("", "COMMAND"),
    ],
)
def test_a_bad_argument_is_reported_before_any_solve(run, line, message, monkeypatch):
    monkeypatch.delattr("jtod.search.fixed_dimming.design")
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_an_unreachable_target_gives_status_3(run, tmp_path):
    edited(tmp_path, "dimming", "mse_target = 1.0", "mse_target = 0.1")
    status, _, err = run("solve p.toml")
    assert status == 3
    assert "0.288284" in err


def test_out_saves_the_design_but_not_over_other_data(run, tmp_path):
    assert run("solve case5 --out d.npz")[0] == run("solve case1 --out d.npz")[0] == 0
    assert jtod.load_design("d.npz").scenario == jtod.load("case1")
    np.savez("h.npz", H=np.eye(2))
    assert run("solve case5 --out h.npz")[0] == 2
    assert list(np.load("h.npz")) == ["H"]


def test_problems_are_listed_and_printed_as_templates(run, tmp_path):
    assert [line.split()[0] for line in run("problems")[1].splitlines()] == list(shipped())
    (tmp_path / "mine.toml").write_text(run("problems office")[1], "utf-8")
    assert jtod.load("mine.toml") == jtod.load("office")


def test_channel_prints_every_digit(run):
    printed = np.loadtxt(io.StringIO(run("channel office")[1]), delimiter=",")
    np.testing.assert_array_equal(printed, jtod.load("office").gains)


def test_ser(run):
    rates = json.loads(run("ser case5 --method zf --symbols 1e5 --json")[1])
    assert rates["ser_interval"][0] < 4.6e-3 < rates["ser_interval"][1]
    assert (rates["symbols"], len(rates["stream_ber"]), len(rates["sinr"])) == (100_000, 6, 6)
    assert "no errors" in run("ser case1 --symbols 100")[1]


@pytest.mark.parametrize(("kind", "mark"), [("png", b"PNG"), ("pdf", b"%PDF"), ("svg", b"<svg")])
def test_sweep_writes_a_table_and_a_plot(run, tmp_path, kind, mark):
    grid = "--vary total_power=lin:10:30:3 --methods auto,zf --workers 1"
    assert run(f"sweep case5 {grid} --out t.csv --plot p.{kind}")[0] == 0
    assert list(pd.read_csv("t.csv").total_power) == [10, 10, 20, 20, 30, 30]
    assert mark in (tmp_path / f"p.{kind}").read_bytes()[:400]


def test_sweep_over_channel_files(run, tmp_path):
    (tmp_path / "a.csv").write_text("1,0\n0,1\n")
    (tmp_path / "b.csv").write_text("1,0.5\n0.25,1\n")
    assert run("sweep case5 --vary gains=a.csv,b.csv --workers 1 --out t.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv("t.csv").mse, [0.15009018, 0.28828412], rtol=1e-6)


@pytest.mark.parametrize("problems", ["case5", "case5 uplink"])
def test_compare_writes_a_table_and_a_plot(run, tmp_path, problems):
    status, out, _ = run(f"compare {problems} --methods alternating --out t.csv --plot p.png")
    assert (status, "SCS" in out) == (0, True)
    assert {"cpu", "cvxpy", "residual"} <= set(pd.read_csv("t.csv").columns)
    assert (tmp_path / "p.png").stat().st_size > 1000


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "jtod", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "solve" in done.stdout
    assert "jtod.cli" in done.stderr
    assert not any(name in done.stderr for name in ("cvxpy", "matplotlib", "numpy"))


@pytest.mark.parametrize("page", ["ascii", "cp1251"])
def test_output_survives_a_legacy_code_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), page))
    (tmp_path / "σ.csv").write_text("1,0\n0,1\n")
    assert main(["problems", "office"]) == 0
    assert main(["sweep", "case5", "--vary=gains=σ.csv", "--workers=1", "--out=t.csv"]) == 0
    assert main(["solve", "ü.toml"]) == 2
    sys.stderr.flush()
    assert rb"\u03c3.csv" in sys.stdout.buffer.getvalue()
    assert rb"\xfc.toml" in sys.stderr.buffer.getvalue()
    assert list(pd.read_csv("t.csv").gains) == ["σ.csv"]


def test_set_changes_nested_keys_with_toml_values(run):
    changes = (
        "room.leds.semi_angle=30 lighting.led_peak=none room.size=[6,5,3] goal.minimize=max_mse"
    )
    flags = " --set ".join(["", *changes.split()])
    assert run(f"solve office {flags} --method zf --out d.json --plot d.png")[0] == 0
    office, saved = jtod.load("office"), jtod.load_design("d.json").scenario
    room = office.room.replace(size=[6, 5, 3], leds=office.room.leds.replace(semi_angle=30))
    assert (saved.led_peak, saved.minimize) == (None, "max_mse")
    np.testing.assert_array_equal(saved.gains, room.gains)
    assert Path("d.png").stat().st_size > 1000


def test_every_command_takes_set(run, tmp_path):
    (tmp_path / "h.csv").write_text("1,0.5\n0,1\n")
    flags = "--set channel.gains=h.csv --set transpose=true"
    assert run(f"channel case5 {flags}")[1].split() == ["1.0,0.0", "0.5,1.0"]
    mse = jtod.solve(jtod.load("case5").replace(gains=[[1, 0], [0.5, 1]]), "zf").mse
    for line in (
        "ser {} --method zf --symbols 9 --json",
        "compare {} --methods zf",
        "sweep {} --scheme zf --workers 1",
    ):
        assert str(mse)[:6] in run(line.format(f"case5 {flags}"))[1]


def test_a_study_from_the_command_line_is_the_librarys(run, tmp_path):
    (tmp_path / "mine.py").write_text("import numpy\ndef top(d): return numpy.max(d.swing)")
    line = (
        "sweep office --set room.reflections=0 --placements 3 --users 2 --methods zf --workers 1"
        " --vary room.size=[5,5,3],[6,6,3] --scheme dim method=zf dimming=0.5"
        " --metric mine.py:top --out t.csv --y top --plot p.svg"
    )
    for flags, text in {"": "size", "--cdf": "cumulative", "--above 2": "outage"}.items():
        status, out, _ = run(f"{line} {flags}")
        assert (status, text in Path("p.svg").read_text("utf-8")) == (0, True)
    office = jtod.load("office")
    table = jtod.sweep(
        office.replace(room=office.room.replace(reflections=0)),
        {"room.size": [[5, 5, 3], [6, 6, 3]]},
        {"zf": "zf", "dim": {"method": "zf", "dimming": 0.5}},
        placements=3,
        users=2,
        metrics={"top": lambda d: d.swing.max()},
        workers=1,
    )
    np.testing.assert_allclose(pd.read_csv("t.csv")[["rate", "top"]], table[["rate", "top"]])
    assert f"{table.rate[::4].mean():.6g}" in out.splitlines()[2]
