"""Job scripts, and real jobs on a one-node Slurm."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from kbetui.events import Started, Stepped
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.slurm import SlurmOptions
from support import ENDLESS, ROOT, TINY, cli, difference, info, logged, make_session, sets, wait_for

AWKWARD = "a b;$(touch x)'%j\n#SBATCH.h5"


def answer(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    if not all(map(shutil.which, ("slurmctld", "slurmd", "munged"))):
        pytest.skip("Slurm is not installed (Debian: slurm-wlm)")
    if os.geteuid():
        pytest.skip("starting a private Slurm needs root")
    folder = tmp_path_factory.mktemp("slurm")
    with (folder / "log").open("w") as log, pytest.MonkeyPatch.context() as patch:
        daemons = subprocess.Popen(
            ["bash", ROOT / "tests" / "start_slurm.sh", folder], stdout=log, stderr=log
        )
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        try:
            wait_for((folder / "slurmd.pid").exists, 30)
            wait_for(lambda: answer("sinfo", "-h", "-p", "test", "-o", "%T") == "idle", 60)
            yield
            answer("scancel", "--me")
        finally:
            daemons.terminate()
            daemons.wait(60)


def test_a_dry_run_writes_nothing_and_its_script_keeps_names_as_text():
    flags = ["--partition=short", "--account=p1", "--time=2:00:00", "--setup=echo ready >setup"]
    script = cli(
        "submit",
        *sets(TINY),
        "-o",
        f"new/{AWKWARD}",
        "--ranks=1",
        "--launcher=env",
        *flags,
        "--dry-run",
    ).stdout
    assert not list(Path().iterdir())
    for line in (
        "--partition=short",
        "--account=p1",
        "--time=2:00:00",
        "--ntasks=1",
        "--signal=B:USR1@360",
    ):
        assert f"#SBATCH {line}\n" in script
    subprocess.run(["bash"], input=script, text=True, check=True)
    assert sorted(path.name for path in Path().iterdir()) == ["new", "setup"]
    assert info(f"new/{AWKWARD}")["nk"] == 4


@pytest.mark.parametrize("flag", ["--partition=a\n#SBATCH -x", "--time=soon", "--nodes=0"])
def test_bad_slurm_options(flag):
    assert flag.split("=")[0] in cli("submit", flag, "--dry-run", code=2).stderr


def test_slurm_times():
    times = {"30": 1800, "2:30": 150, "1:00:05": 3605, "1-2": 93600, "1-0:30": 88200}
    assert {text: SlurmOptions(time=text).seconds for text in times} == times


def test_submit_and_follow(slurm):
    out = cli("submit", *sets(TINY), "-o", AWKWARD, "--ranks=2", "--follow").stdout
    assert "running on 2 ranks" in out
    assert difference(AWKWARD, make_session("local.h5", TINY)) < 1e-12
    assert not Path("x").exists()


def test_the_job_checkpoints_before_its_limit_and_resumes(slurm):
    # Slurm sends the warning up to a minute early: with this limit, at its next half-minute check.
    cli("submit", *sets(ENDLESS), "-o", "a.h5", "--time=1")
    wait_for(lambda: logged("a.h5", Stepped))
    assert "stopped at step" in cli("attach", "a.h5", code=1).stderr
    stopped = info("a.h5")
    cli("submit", "--resume", "a.h5", f"--set=solver.t_max={stopped['t_solved'] + 1}", "--follow")
    assert (info("a.h5")["status"], info("a.h5")["solved_points"]) == (
        "complete",
        stopped["solved_points"] + 10,
    )


def test_queue_state_and_cancelling(slurm):
    cli("submit", *sets(TINY), "-o", "a.h5", "--partition=closed")
    assert "PENDING" in cli("attach", "a.h5", "--status").stdout
    assert "Slurm job" in cli("run", *sets(TINY), "-o", "a.h5", code=2).stderr
    cli("attach", "a.h5", "--stop")
    assert not answer("squeue", "-h", "-p", "closed")

    cli("submit", *sets(ENDLESS), "-o", "a.h5")
    wait_for(lambda: logged("a.h5", Started))
    cli("attach", "a.h5", "--stop")
    assert info("a.h5")["status"] == "unfinished"


def test_a_refused_submission_leaves_nothing(slurm):
    assert (
        "partition"
        in cli("submit", *sets(TINY), "-o", "a.h5", "--partition=nowhere", code=1).stderr
    )
    assert not list(Path().iterdir())


def test_srun_without_pmi_is_caught(slurm):
    out = cli(
        "submit",
        *sets(TINY),
        "-o",
        "a.h5",
        "--launcher=srun --mpi=none -n {ranks}",
        "--follow",
        code=1,
    )
    assert "separate one-rank jobs" in out.stderr
    assert not Path("a.h5").exists()


def test_a_sweep_as_a_job_array(slurm):
    sweep = ["sweep", *sets(TINY), "--vary=model.U=0.5,1", "-o", "grid", "--slurm", "--ranks=1"]
    assert "2 to run" in cli(*sweep).stdout
    assert "0 to run" in cli(*sweep).stdout
    wait_for(lambda: not any(RunFolder(Path(f"grid/model.U={U}.h5")).owner() for U in (0.5, 1.0)))
    assert cli(*sweep, "--status").stdout.count("complete") == 2
