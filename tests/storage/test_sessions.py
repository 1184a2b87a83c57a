"""The session file, and the commands that read it."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest

from kbetui import InputError, open_session
from kbetui.charts.offer import offered
from kbetui.charts.selection import Selection
from kbetui.config.schema import Config
from kbetui.storage.atomic import written_atomically
from support import (
    FIXTURES,
    ROOT,
    SMALL,
    TINY,
    cli,
    difference,
    finer_solve,
    info,
    make_session,
    sets,
    triangle,
    true_error,
)


def test_green_in_either_order_and_its_symmetries(fitted_file):
    with open_session(fitted_file) as s:
        for i, j in [(50, 20), (250, 20), (250, 240), (200, 200)]:
            lesser, greater = s.green("lesser", i, j), s.green("greater", i, j)
            assert lesser.shape == (6, 2, 2)
            assert np.array_equal(s.green("lesser", j, i), -lesser.conj().swapaxes(1, 2))
            assert np.array_equal(lesser[1], lesser[5])
            assert np.array_equal(s.green("retarded", i, j), greater - lesser)
        assert not s.green("retarded", 3, 9).any()
        assert np.allclose(s.green("retarded", 9, 9), -1j * np.eye(2))
        with pytest.raises(IndexError, match="0 to 300"):
            s.green("lesser", 301, 0)
        with pytest.raises(InputError, match="advanced"):
            s.green("advanced", 0, 0)
    with pytest.raises(InputError, match="closed"):
        s.green("lesser", 0, 0)


def test_default_location_and_no_overwriting():
    cli("run", *sets(TINY), "--headless", "--ranks=1")
    (path,) = Path("sessions").iterdir()
    before = path.read_bytes()
    assert "--force" in cli("run", *sets(TINY), "-o", path, code=2).stderr
    assert path.read_bytes() == before
    with open_session(path) as reader:
        cli("run", *sets({**TINY, "model.nk": 2}), "-o", path, "--force", "--ranks=1")
        assert reader.green("lesser", 5, 1).shape == (4, 2, 2)
    assert info(path)["nk"] == 2


def test_a_file_that_appears_during_a_write_survives():
    with (
        pytest.raises(InputError, match="exists"),
        written_atomically(Path("a"), force=False) as temporary,
    ):
        temporary.write_text("ours")
        Path("a").write_text("theirs")
    assert [path.read_text() for path in Path().iterdir()] == ["theirs"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "model.nkk=3"], "did you mean model.nk"),
        (["--set", "model.U"], "section.key=value"),
        (["--set", "pulse.intensity=nan"], "pulse.intensity"),
        (["--set", "solver.t_max=15000", "--set", "solver.compression=0"], "of memory"),
        (["--preset", "fast"], "quick, weak"),
        (["--ranks", "0"], "--ranks"),
        (["--launcher", "no-such-launcher"], "not found"),
        (["--charts", "spectrun"], "spectrum"),
        (["missing.toml"], "No such file"),
        (["-o", "."], "folder"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, message):
    assert message in cli("run", *arguments, code=2).stderr
    assert not list(Path().iterdir())


@pytest.mark.processes
def test_json_lines():
    events = [json.loads(line) for line in cli("run", *sets(TINY), "--json").stdout.splitlines()]
    steps = [event for event in events if event["event"] == "stepped"]
    assert steps[-1]["step"] == 30 and steps[-1]["conduction"] == pytest.approx(np.sin(0.25) ** 2)
    assert (events[-2]["status"], events[-1]["event"]) == ("complete", "summary")


def test_a_refit_does_not_load_numba():
    program = "import sys; sys.modules.update(numba=None); import kbetui.worker.stages"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_replay_needs_no_solver_and_no_mpi(fitted_file):
    program = (
        "import sys; sys.modules.update(numba=None, mpi4py=None); "
        "from kbetui.cli.main import main; sys.exit(main())"
    )
    command = [
        sys.executable,
        "-c",
        program,
        "replay",
        fitted_file,
        "--headless",
        "--charts=all",
        "--ascii",
    ]
    out = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert out.isascii()
    for text in (
        "solve step 120/120",
        "extrapolating",
        "relative L2 error",
        "Singular values",
        "RMS(m1, m2)",
    ):
        assert text in out


def test_many_extrapolants_leave_file_descriptors_free(fitted_file):
    program = """
import resource, sys, numpy as np, kbetui
resource.setrlimit(resource.RLIMIT_NOFILE, (40, 40))
sessions = [kbetui.open_session(sys.argv[1]) for _ in range(6)]
np.save("density.npy", [session.density for session in sessions][-1])
"""
    subprocess.run([sys.executable, "-c", program, fitted_file], check=True)
    with open_session(fitted_file) as session:
        np.testing.assert_allclose(np.load("density.npy"), session.density, rtol=0, atol=1e-12)


def test_a_small_window_is_read_once_and_a_large_one_is_not_kept(fitted_file):
    with open_session(fitted_file) as session:
        twice = 2 * session.solved.channel(0, 0).dense_entries.nbytes  # of four channels
        small, large = session.solved, session.stored.green(room=twice)
        momenta, weights = range(session.grid.distinct), np.hanning(session.solved_points)
        descriptors = psutil.Process().num_fds()
        sums = [small.channel(0, k).lag_sums(weights) for k in momenta]
        assert psutil.Process().num_fds() <= descriptors
        assert np.array_equal(sums, [large.channel(0, k).lag_sums(weights) for k in momenta])
        assert small.channel(0, 1) is small.channel(0, 1)
        assert large.channel(0, 1) is not large.channel(0, 1)


def test_help_imports_no_heavy_library():
    program = (
        "import sys; from kbetui.cli.main import main; "
        "print({'numpy', 'textual', 'h5py'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"


def damage(path, how):
    if how == "truncated":
        os.truncate(path, path.stat().st_size // 2)
    elif how == "text":
        path.write_text("hello")
    elif how == "foreign":
        shutil.copy(FIXTURES / "nessi-two-band-k0.h5", path)
    else:
        with h5py.File(path, "r+") as file:
            if how == "newer":
                file.attrs["format_version"] = 99
            elif how == "many points":
                file["green"].attrs["points"] = 10**12
            else:
                del file["results/1/lag_sums"]
                if how == "huge dataset":
                    file.create_dataset(
                        "results/1/lag_sums", (10**6, 10**6), complex, chunks=(10, 10)
                    )


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ("truncated", "truncated"),
        ("text", "not an HDF5 file"),
        ("foreign", "not a kbetui session"),
        ("newer", "newer kbetui"),
        ("many points", "the limits are"),
        ("huge dataset", "claims the shape"),
        ("incomplete", "damaged"),
    ],
)
def test_bad_files_get_a_clear_message(own_copy, how, message):
    damage(own_copy, how)
    assert message in cli("info", own_copy, code=2).stderr


def continues_as_well_as_it_began(path, finer, *changes):
    """Its window stays as it is, with the error that its release's steps gave it."""
    with open_session(path) as s:
        solved, before = s.solved_points, triangle(s, points=s.solved_points)
    cli("resume", path, *changes, "--set=extrapolation.method=none", "--ranks=1")
    with open_session(path) as s:
        assert np.abs(triangle(s, points=solved) - before).max() < 1e-5
        growth = 1.2 * (s.points / solved) ** 2  # of an error in the energy, and so in the phases
    last_of_old = true_error(path, finer, slice(solved - 10, solved))
    assert true_error(path, finer, slice(-10, None)) < growth * last_of_old < 2e-3


def test_a_format_1_file_opens_whole_and_continues():
    path = shutil.copyfile(FIXTURES / "format-1.h5", "old.h5")
    with open_session(path) as s:
        assert (s.solved_points, s.points, s.fits) == (71, 121, 2)
        assert s.events[-1].status == "complete"
        finer = finer_solve(s.config, 12)
    cli("view", path, "--charts=all")
    for fit in (1, 2):
        with open_session(path, fit) as s:
            as_release_2_reads_it = -0.014334455707666761 + 0.009937657830239314j
            assert abs(s.green("greater", 60, 3)[0, 0, 0] - as_release_2_reads_it) < 1e-12
            assert true_error(path, finer, fit=fit) < 3 * s.error_estimate
    continues_as_well_as_it_began(path, finer, "--set=solver.t_max=12")


def test_a_format_2_file_opens_whole_and_continues():
    path = shutil.copyfile(FIXTURES / "format-2.h5", "old.h5")
    with open_session(path) as s:
        assert (s.solved_points, s.points, s.fits, s.stored.format_version) == (65, 91, 1, 2)
        finer = finer_solve(s.config, 9)
        assert true_error(path, finer) < 3 * s.error_estimate
    continues_as_well_as_it_began(path, finer, "--set=solver.t_max=9")


def test_a_format_3_file_opens_whole_and_continues():
    path = shutil.copyfile(FIXTURES / "format-3.h5", "old.h5")
    with open_session(path) as s:
        assert (s.fits, s.stored.format_version, s.config.solver.dt) == (1, 3, "auto")
        finer, accuracy = finer_solve(s.config, 9), s.accuracy
        solved = true_error(path, finer, slice(s.solved_points))
        assert accuracy.step / 5 < solved < accuracy.step < 1e-3
        assert true_error(path, finer) < 3 * accuracy.total
    continues_as_well_as_it_began(path, finer, "--set=solver.t_max=9")


def test_the_recorded_example_replays():
    assert "verdict" in cli("replay", ROOT / "sessions" / "example.h5", "--headless").stdout


@pytest.mark.slow
def test_a_refit_leaves_the_runs_config_alone():
    values = {**SMALL, "solver.t_max": 6, "extrapolation": {"t_max": 50, "tolerance": 3e-3}}
    make_session("a.h5", values)
    cli("extrapolate", "a.h5", "--set=extrapolation.method=fk", "--ranks=1")
    with open_session("a.h5") as s:
        assert s.run_config == Config().updated(values) and s.solved_points > 61
        assert (s.fit_config.extrapolation.method, s.config.extrapolation.method) == ("fk", "fk")
    for fit in (1, 2):
        cli("export", "a.h5", f"--fit={fit}", "-o", f"{fit}.toml")
        cli("run", f"{fit}.toml", "--ranks=1", "-o", f"{fit}.h5")
        with open_session("a.h5", fit) as original, open_session(f"{fit}.h5") as again:
            assert again.solved_points == original.solved_points
            assert np.allclose(triangle(again), triangle(original), atol=1e-9)


def test_a_format_1_file_gives_back_the_config_that_a_refit_overwrote():
    path = shutil.copyfile(FIXTURES / "format-1.h5", "old.h5")
    cli("extrapolate", path, "--set=extrapolation.method=ft", "--ranks=1")
    for name, latest in ((FIXTURES / "format-1.h5", "fk"), (path, "ft")):
        with open_session(name) as s:
            assert s.run_config.extrapolation.method == "pencil"
            assert (s.config.extrapolation.method, s.config.pulse.intensity) == (latest, 0.3)
    with open_session(path, fit=2) as kept, open_session(FIXTURES / "format-1.h5") as original:
        assert np.array_equal(triangle(kept), triangle(original))


def test_an_import_carries_no_model():
    cli("import", FIXTURES / "nessi-two-band-k0.h5", "--dt=0.05", "-o", "new.h5")
    with h5py.File(shutil.copyfile(FIXTURES / "format-1.h5", "old.h5"), "r+") as file:
        file.attrs["source"] = "an import of release 1, which stored the default model"
    for name in ("new.h5", "old.h5"):
        assert list(info(name)["config"]) == ["solver", "extrapolation", "spectrum"]
        assert "no [model]" in cli("extrapolate", name, "--set=model.U=1", code=2).stderr


def test_a_refit_past_the_stored_reference_says_so(own_copy):
    further = ["extrapolate", own_copy, "--set=extrapolation.t_max=31", "--ranks=1"]
    refused = cli(*further, "--set=extrapolation.reference=true", code=2)
    assert "the stored reference ends at t = 30" in refused.stderr
    assert "this fit has no true error" in cli(*further).stdout


def test_a_cut_session_opens_whole_and_continues():
    path = shutil.copyfile(FIXTURES / "format-3-cut.h5", "old.h5")
    with open_session(path) as s:
        assert s.route.name == "cut" and s.solved_points == 201 and s.background
        finer, error = finer_solve(s.config.updated({"solver.memory": "all"}), 26), s.accuracy.total
        assert true_error(path, finer) < error < 0.01 and not s.linear_response().warnings
    cli("resume", path, "--set=solver.t_max=26", "--ranks=1")
    assert true_error(path, finer) < 2 * error


def charts_that_build(session):
    """The names of those on offer, once each has been built in all its views."""
    kinds, first = offered([session]), Selection.first(session)
    for kind in kinds:
        for view in range(len(kind.views(session)) or 1):
            chart = kind.build(session, replace(first, variant=view))
            assert chart.note or not chart.is_empty, (kind.name, view)
    return {kind.name for kind in kinds}


def resumed_and_fresh(path, t_max):
    with open_session(path) as s:
        fresh = make_session("fresh.h5", s.config.updated({"solver.t_max": t_max}))
    cli("resume", path, f"--set=solver.t_max={t_max}", "--ranks=1")
    return open_session(path), open_session(fresh)


def as_release_3_reads_it(value):
    return pytest.approx(value, abs=1e-10)


def test_a_propagated_session_opens_whole_and_continues_with_its_background():
    path = shutil.copyfile(FIXTURES / "format-3-propagated.h5", "old.h5")
    with open_session(path) as s:
        assert (s.points, s.status, s.accuracy.verdict) == (81, "complete", "reliable")
        lesser, greater = s.green("lesser", 80, 3)[2, 0, 1], s.green("greater", 80, 3)[2, 1, 1]
        assert lesser == as_release_3_reads_it(0.244239145455 - 0.283351014454j)
        assert greater == as_release_3_reads_it(0.419832157789 + 0.647802836840j)
        assert s.observables.energy[-1] == as_release_3_reads_it(-1.442878102204)
        assert s.current[-1, 0] == as_release_3_reads_it(-0.052228661685)
        response = s.linear_response()
        assert response.values[40, 0] == pytest.approx(0.02951168 + 0.12577883j, abs=1e-7)
        assert s.background and not response.warnings
        assert charts_that_build(s) >= {"bands", "absorption", "current", "map"}
    resumed, fresh = resumed_and_fresh(path, 12)
    with resumed, fresh:
        assert resumed.points == 121 and difference(resumed.path, fresh.path) < 1e-8
        ours, truth = resumed.response()[1], fresh.response()[1]
        assert np.nanmax(np.abs(ours - truth)) < 1e-5 * np.nanmax(np.abs(truth))


def test_a_nambu_session_with_dynamic_phonons_opens_whole_and_continues():
    path = shutil.copyfile(FIXTURES / "format-3-nambu.h5", "old.h5")
    with open_session(path) as s:
        assert (s.points, s.status, s.accuracy.verdict) == (13, "complete", "reliable")
        lesser, greater = s.green("lesser", 12, 3)[0, 0, 1], s.green("greater", 12, 3)[0, 1, 1]
        assert lesser == as_release_3_reads_it(-0.249989726821 + 0.225368021430j)
        assert greater == as_release_3_reads_it(-0.137340435699 - 0.316707775507j)
        phonon = s.phonon_green("lesser", 12, 3).item()
        assert phonon == as_release_3_reads_it(0.330073937445 - 0.556327548661j)
        assert s.order().values[-1] == as_release_3_reads_it(0.284372639967 + 0.017761620540j)
        assert s.observables.phonon_number[-1, 0] == as_release_3_reads_it(0.243287237255)
        assert info(path)["mu"] == as_release_3_reads_it(-1.111499045201)
        assert charts_that_build(s) >= {"spectrum", "order", "phonons", "map"}
    resumed, fresh = resumed_and_fresh(path, 4)
    with resumed, fresh:
        assert resumed.points == 41 and difference(resumed.path, fresh.path) < 1e-6
        for look in (
            lambda s: s.phonon_green("greater", 40, 2),
            lambda s: s.observables.displacement,
            lambda s: s.observables.energy,
        ):
            assert np.abs(look(resumed) - look(fresh)).max() < 1e-6


def test_a_format_2_file_keeps_the_greater_function_that_today_is_mirrored():
    path = shutil.copyfile(FIXTURES / "format-2-honeycomb.h5", "old.h5")
    with open_session(path) as s:
        fresh = make_session("new.h5", s.config.updated({"solver.t_max": 3}))
    cli("resume", path, "--set=solver.t_max=3", "--ranks=1")
    with open_session(path) as old, open_session(fresh) as new:
        assert (old.grid.kinds, new.grid.kinds) == (2, 1)
        for kind in ("lesser", "greater"):
            assert np.abs(old.green(kind, 60, 5) - new.green(kind, 60, 5)).max() < 1e-5


def test_the_double_occupancy_that_format_2_took_from_gws_energy_is_mended():
    with open_session(FIXTURES / "format-2.h5") as old:
        ours = old.observable("double_occupancy").values[: old.solved_points]
        again = make_session("a.h5", old.config.updated({"extrapolation.method": "none"}))
        with open_session(again) as new:
            assert np.abs(ours - new.observables.double_occupancy).max() < 1e-4
        assert np.abs(ours - old.observables.double_occupancy).max() > 1e-3


def test_a_bethe_lattice_that_began_as_a_lone_site_is_not_resumed():
    site = {"lattice": {"grid": [], "orbitals": 1}, "bath": [{"kind": "bethe", "coupling": 1}]}
    make_session(
        "a.h5", {**site, "start.beta": 2, "solver.t_max": 1, "extrapolation.method": "none"}
    )
    with h5py.File("a.h5", "r+") as file:
        del file["green/restart/mu"]
    assert "lone site" in cli("resume", "a.h5", "--set=solver.t_max=2", code=2).stderr


BOND_PHONON = {
    "lattice": {"grid": [2], "orbitals": 2, "positions": [[0], [0.4]], "onsite": [0.2, -0.2]},
    "lattice.hoppings": [
        {"a": 0, "b": 1, "value": -1},
        {"a": 1, "b": 0, "cell": [1], "value": -0.4},
    ],
    "bath": [{"kind": "phonon", "coupling": 0.5, "frequency": 1, "matrix": [[0, 1], [1, 0]]}],
    "drive": [{"coupling": "peierls", "direction": [1], "shape": "linear", "amplitude": 1}],
    "solver": {"dt": 0.1, "t_max": 1.2},
    "extrapolation.method": "none",
}


def test_a_session_that_release_3_solved_wrongly_says_so_and_is_solved_anew():
    with open_session(make_session("a.h5", BOND_PHONON)) as s:
        assert not s.solve_warnings
    with h5py.File("a.h5", "r+") as file:
        file["green"].attrs["format_version"] = 3
        file["green/lesser/0/diagonal"][...] *= 0.5  # which a resume would build on
    with open_session("a.h5") as s:
        assert "no Peierls phase" in s.warnings[0]
    assert "run it again" in " ".join(cli("info", "a.h5").stdout.split())
    resumed, fresh = resumed_and_fresh("a.h5", 2)
    with resumed, fresh:
        assert difference(resumed.path, fresh.path) == 0 and not resumed.solve_warnings


def test_a_session_with_all_checks_opens_whole_and_continues():
    path = shutil.copyfile(FIXTURES / "format-4.h5", "old.h5")
    with open_session(path) as s:
        errors = s.accuracy.step, s.accuracy.grid, s.accuracy.approximation
        assert errors == pytest.approx((3.882547e-5, 0.5692936, 0.02816306))
        assert s.green("lesser", 20, 3)[1, 0, 0] == pytest.approx(0.0531902658 - 0.0729929409j)
        assert charts_that_build(s) >= {"spectrum", "approximations", "error", "current"}
    resumed, fresh = resumed_and_fresh(path, 3)
    with resumed, fresh:
        assert resumed.points == 31 and difference(resumed.path, fresh.path) < 1e-9
