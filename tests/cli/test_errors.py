"""An error's remedy is spelt for the front end that shows it."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kbetui
from support import TINY, cli, sets

TIMES = 0.1 * np.arange(30)
LEVEL = 0.5j * np.exp(-1j * (TIMES[:, None] - TIMES))


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: kbetui.run(TINY, output="taken.h5"), "pass force=True"),
        (lambda: kbetui.run(TINY, ranks=0), "pass ranks=N"),
        (lambda: kbetui.extrapolate(LEVEL, 0.1, 5, output="taken.h5"), "pass force=True"),
        (lambda: kbetui.extrapolate(LEVEL, -1, 5), "pass dt=STEP"),
        (
            lambda: kbetui.extrapolate(np.where(np.tri(len(LEVEL)), LEVEL, 1), 0.1, 5),
            "pass lower_triangle=True",
        ),
        (lambda: kbetui.extrapolate(np.zeros((8, 8, 8), complex), 0.1, 5), "pass axes="),
    ],
)
def test_the_api_names_keywords_and_no_flag(call, remedy):
    Path("taken.h5").touch()
    with pytest.raises(kbetui.InputError) as raised:
        call()
    assert remedy in str(raised.value) and "--" not in str(raised.value)
    assert "pass" not in raised.value.text


def test_the_keywords_that_errors_name_work():
    Path("taken.h5").touch()
    with kbetui.extrapolate(
        np.tril(LEVEL), 0.1, 5, output="taken.h5", force=True, lower_triangle=True
    ) as s:
        assert np.allclose(s.green("lesser", 3, 50), 0.5j * np.exp(4.7j))


def test_the_command_line_names_flags():
    Path("taken.h5").touch()
    message = cli("run", *sets(TINY), "-o", "taken.h5", code=2).stderr
    assert "taken.h5 exists; choose another name, or pass --force to replace it" in message


def test_ctrl_c_during_the_first_imports_prints_no_traceback():
    code = (
        "import sys; from kbetui.cli.main import main\n"
        "assert 'dataclasses' not in sys.modules and 'argparse' not in sys.modules\n"
        "class Interrupting:\n"
        "    def find_spec(*_): raise KeyboardInterrupt\n"
        "sys.meta_path.insert(0, Interrupting()); sys.exit(main([]))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (1, "kbetui: interrupted\n")
