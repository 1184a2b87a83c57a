from pathlib import Path

import pytest

from kbetui import InputError
from kbetui.config.files import load_config
from kbetui.config.presets import PRESETS, preset
from kbetui.config.schema import Config
from kbetui.jobs import machine
from kbetui.jobs.checks import check_config
from kbetui.jobs.forecast import forecast
from support import ROOT

CLEAN = (
    "# caf\u00e9\n[model]\nnk = 8\nU = 2.0\n[pulse]\nshape = "
    '"delta"\nintensity = 0.001\n[extrapolation]\nreference = true\n'
)
EXPECTED = Config().updated(
    {"model.nk": 8, "model.U": 2, "pulse.intensity": 1e-3, "extrapolation.reference": True}
)


def load(content):
    Path("a.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(Path("a.toml"), None, [])


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in (
                "utf-8",
                "utf-8-sig",
                "utf-16",
                "utf-16-le",
                "utf-16-be",
                "utf-32",
                "cp1252",
            )
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.upper(),
        CLEAN.lower(),
        CLEAN.replace(" = ", "\u00a0=\t"),
        CLEAN.replace("2.0", "2").replace("= 8", "= 8.0"),
        CLEAN.replace("0.001", "1d-3  # Fortran"),
        CLEAN.replace("0.001", ".1E\u22122"),
        CLEAN.replace("0.001", '"0.001"').replace("true", "'yes'"),
        CLEAN.replace('"delta"', "\u201cDelta\u201d"),
        "model = {nk = 8, U = 2}\npulse.intensity = 1e-3\nextrapolation.reference = true",
        EXPECTED.to_toml(),
        CLEAN.replace('"delta"', '"""\ndelta"""').replace("= 8", "= 0x8"),
    ],
)
def test_files_as_people_save_them(content):
    assert load(content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "[model]\n\nhoping_v = 1",
            r"line 3: model\.hoping_v: unknown key; did you mean model\.hopping_v",
        ),
        ("nk = 4", r"line 1: .*did you mean model\.nk"),
        ("[model]\nU = 0,5", r"line 2: model\.U: a comma is ambiguous"),
        ("[model]\nU = nan", r"line 2: model\.U: must be a finite number"),
        ("[model]\nU = true", r"model\.U: must be a number"),
        ("[model]\nU = [1]", r"model\.U: must be a number"),
        ("[model]\nnk = 2.5", "whole number"),
        ("[model]\nnk = 1e9", "at most 4096"),
        ("[solver]\ndt = 0", r"solver\.dt: must be positive"),
        ("[model]\nU = 1\nu = 2", "line 2, line 3: .*set twice"),
        ("[model]\nU = 1\nU = 2", "set twice .*line 3"),
        ("[pulse]\nshape = box", "one of delta, gaussian"),
        ("[model\nU = 1", "line 1"),
        ("[model]\nU = [\n  { a = 0, b = 1 },\n]", r"line 2: model\.U: must be a number"),
        ("[model]\ngap = 1d0\nU = [\n  { a = 0, b = 1 },\n]", r"line 3: model\.U: must be a num"),
        ("", "sets no keys"),
        (b"\x89HDF\r\n", "HDF5 file, not a config"),
        pytest.param(b"#" * 40_000_000, "at most", id="huge"),
    ],
)
def test_faults_name_their_line_and_cause(content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_later_sources_win():
    Path("a.toml").write_text("[model]\nU = 2\ngap = 3")
    config = load_config(Path("a.toml"), "strong", ["model.GAP=4"])
    assert (config.pulse.intensity, config.model.U, config.model.gap) == (1.5, 2, 4)


@pytest.mark.parametrize(
    ("values", "field"),
    [
        ({"solver.t_max": 0.3}, "solver.t_max"),
        ({"solver.t_max": 1}, "solver.t_max"),
        ({"solver.dt": 1e-9}, "solver.t_max"),
        ({"extrapolation.t_max": 1e9}, "extrapolation.t_max"),
        ({"extrapolation.t_max": -1}, "extrapolation.t_max"),
        ({"extrapolation.m1": 450, "extrapolation.m2": 400}, "extrapolation.m1"),
        ({"extrapolation": {"method": "ft", "m2": 20, "d2": 10}}, "extrapolation.d2"),
        ({"extrapolation.d1": 5000}, "extrapolation.d1"),
        ({"extrapolation.d2": 5000}, "extrapolation.d2"),
        ({"spectrum.t_max": 0}, "spectrum.t_max"),
    ],
)
def test_impossible_windows_name_their_field(values, field):
    with pytest.raises(InputError) as raised:
        check_config(Config().updated(values))
    assert raised.value.field == field


@pytest.mark.parametrize(
    ("values", "warning"),
    [
        ({"solver.dt": 0.2}, "too coarse for the bands"),
        ({"model.U": 3.1, "solver.dt": 0.05}, "not the ground state"),
        ({"pulse.shape": "gaussian", "pulse.center": 1}, "cuts the pulse off"),
        ({"extrapolation.t_max": 20}, "nothing to extrapolate"),
    ],
)
def test_warnings(values, warning):
    (found,) = check_config(Config().updated(values))
    assert warning in found


def test_presets_and_examples_need_no_warning():
    examples = [load_config(path, None, []) for path in (ROOT / "sessions").glob("*.toml")]
    assert examples
    assert not any(
        map(check_config, [*map(preset, PRESETS), *examples, Config().updated({"model.U": 2.9})])
    )


def test_a_dense_forecast_is_cubic_in_time_and_square_in_memory():
    short, long = (
        forecast(Config().updated({"solver": {"t_max": t, "compression": 0}}), 2)
        for t in (1000, 2000)
    )
    assert long.seconds / short.seconds == pytest.approx(8, rel=0.1)
    assert long.memory / short.memory == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/a/b",
            "sys/fs/cgroup/a/b/memory.max": "max",
            "sys/fs/cgroup/a/memory.max": "5000",
            "sys/fs/cgroup/a/cpu.max": "100000 100000",
        },
        {
            "proc/self/cgroup": "4:memory:/a\n3:cpu,cpuacct:/",
            "sys/fs/cgroup/memory/a/memory.limit_in_bytes": "5000",
            "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "50",
            "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100",
        },
    ],
)
def test_cgroup_limits_are_respected(files, tmp_path):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    assert (machine.usable_memory(tmp_path), machine.usable_cores(tmp_path)) == (5000, 1)


def test_cores_are_not_hardware_threads_and_used_memory_is_not_free(tmp_path, monkeypatch):
    siblings = "sys/devices/system/cpu/cpu{}/topology/thread_siblings_list"
    files = {siblings.format(cpu): f"{cpu % 3},{cpu % 3 + 3}" for cpu in range(6)} | {
        "proc/self/cgroup": "0::/user",
        "sys/fs/cgroup/user/memory.max": "max",
        "sys/fs/cgroup/user/memory.high": "9000",
        "sys/fs/cgroup/user/memory.current": "5000",
        "sys/fs/cgroup/user/memory.stat": "anon 2000\nactive_file 1000\ninactive_file 2000",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(6)))
    assert (machine.usable_cores(tmp_path), machine.usable_memory(tmp_path)) == (3, 7000)


def test_the_forecast_gives_a_rank_only_its_share_of_the_time_diagonal():
    values = {"model.nk": 1998, "solver.t_max": 1000, "extrapolation.method": "none"}
    whole_diagonal = 1000 * 10_000 * 4 * 16
    assert forecast(Config().updated(values), 1000).rank_memory < whole_diagonal / 2
