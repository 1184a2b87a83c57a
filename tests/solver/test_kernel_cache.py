"""Kernels compile once, and again only when what is built into them changes."""

import os
import re
import resource
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from kbesolver import Interaction, Model, Pulse, needs_compiling
from kbesolver.solver import Solver
from solving import hubbard, solve
from support import ROOT

COUNTING = """
from kbesolver import watching_compilation
compiled = []
with watching_compilation(compiled.append):
    {}
print(result, any(compiled))
"""


def run_counting(statements, **options):
    """The statements' `result`, and whether they compiled anything."""
    command = [sys.executable, "-B", "-c", COUNTING.format(statements)]
    return subprocess.check_output(command, text=True, **options).split()


def solve_with_every_kernel():
    solve(Model(nk=2), Pulse(), 0.1, 10, 1e-5)
    screened = replace(hubbard((7, 7), [1, 0.3]), interaction=Interaction(1, self_energy="gw"))
    return solve(screened, None, 0.1, 1).points


def test_a_warm_start_compiles_nothing():
    solve_with_every_kernel()
    paths = os.pathsep.join([str(ROOT / "tests"), str(Path(__file__).parent)])
    statements = "import test_kernel_cache as t; result = t.solve_with_every_kernel()"
    assert run_counting(statements, env=os.environ | {"PYTHONPATH": paths}) == ["11", "False"]


def test_a_kernel_is_compiled_again_just_when_its_ingredients_change():
    imports = "from kbesolver.kernels.compiling import helper, kernel\n"
    Path("constants.py").write_text("FACTOR = 2\n")
    Path("helpers.py").write_text(
        f"{imports}from constants import FACTOR\n@helper\ndef scaled(x): return FACTOR * x\n"
    )
    Path("kernels.py").write_text(
        f"{imports}from helpers import scaled\n@kernel\ndef top(x): return scaled(x) + 1\n"
    )

    def after(name, old, new):
        Path(name).write_text(Path(name).read_text().replace(old, new))
        return run_counting("import kernels; result = kernels.top(10)")

    assert after("constants.py", "", "") == ["21", "True"]
    assert after("constants.py", "\n", "  # a remark\nOTHER = 5\n") == ["21", "False"]
    assert after("constants.py", "= 2", "= 3") == ["31", "True"]
    assert after("helpers.py", "* x", "+ x") == ["14", "True"]


def test_editing_the_solvers_files_without_kernels_keeps_the_cache():
    shutil.copytree(ROOT / "solver" / "kbesolver", "kbesolver", ignore=lambda *_: ["__pycache__"])
    statements = (
        "import kbesolver.contour.row as row; row.Workspace(1, 2, 0.1, 20).set_weights(9); "
        "result = row.__file__.startswith(__import__('os').getcwd())"
    )
    assert run_counting(statements) == ["True", "True"]
    for path in Path("kbesolver").rglob("*.py"):
        if not re.search("^@(kernel|helper|intrinsic)", text := path.read_text(), re.MULTILINE):
            path.write_text(f"{text}\n# edited\n")
    assert run_counting(statements) == ["True", "False"]


@pytest.mark.parametrize("compression", [0, 1e-5])
def test_compiled_kernels_are_known_to_be_cached(compression):
    solver = Solver(Model(nk=2), Pulse(), 0.1, 70, compression)
    solver.begin()
    while solver.points < 70:
        solver.step()
    assert not needs_compiling(compression)


@pytest.mark.parametrize("fault", ["empty index", "half a kernel", "full disk"])
@pytest.mark.slow
def test_a_faulty_kernel_cache_is_not_fatal(fault):
    Path("one.py").write_text(
        "from kbesolver.kernels.compiling import kernel\nprint(kernel(lambda x: x + 1)(2))"
    )

    def run(**options):
        environment = os.environ | {"NUMBA_CACHE_DIR": "cache"}
        return subprocess.check_output([sys.executable, "one.py"], env=environment, **options)

    if fault == "full disk":
        assert run(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (9, 9))) == b"3\n"
        return
    run()
    (damaged,) = Path("cache").rglob("*.nbi" if fault == "empty index" else "*.nbc")
    os.truncate(damaged, 0 if fault == "empty index" else 100)
    assert run() == b"3\n" and damaged.stat().st_size > 100


def test_a_dense_solve_with_cached_kernels_loads_neither_the_compiler_nor_scipy():
    solve(Model(nk=4), Pulse(), 0.1, 2)
    program = (
        "import sys, solving, kbesolver as k; solving.solve(k.Model(nk=4), k.Pulse(), 0.1, 2); "
        "print({'numba.np.linalg', 'scipy.linalg'} & set(sys.modules))"
    )
    out = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT / "tests")
    assert out == b"set()\n"


def test_each_kind_of_cpu_has_kernels_of_its_own_name():
    code = "from kbesolver import row; print(row._take_retarded.py_func.__qualname__)"
    names = {
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | cpu)
        for cpu in ({}, {"NUMBA_CPU_NAME": "generic"}, {"NUMBA_CPU_FEATURES": ""})
    }
    assert len(names) == 3
