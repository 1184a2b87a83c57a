"""Imports whose real and imaginary parts lie apart, text matrices, and whole contours."""

import h5py
import numpy as np
import pytest

from kbetui import open_session

TIMES = 0.1 * np.arange(26)  # 52 columns could also be t, t' and five orbitals
WAVE = np.exp(-1.5j * (TIMES[:, None] - TIMES) - 0.1 * np.abs(TIMES[:, None] - TIMES))
LESSER, GREATER = 0.3j * WAVE, -0.7j * WAVE


def imports_as_it_is(run, name):
    run("import", name, "--dt=0.1", "-o", "a.h5")
    with open_session("a.h5") as s:
        return s.points == 26 and abs(s.green("lesser", 20, 3)[0, 0, 0] - LESSER[20, 3]) < 1e-12


@pytest.mark.parametrize(
    "names", [("Gles_re", "Gles_im"), ("ReG", "ImG"), ("lesser/real", "lesser/imag"), ("re", "im")]
)
def test_two_datasets_make_one_function(run, names):
    with h5py.File("g.h5", "w") as file:
        file[names[0]], file[names[1]] = LESSER.real, LESSER.imag
    assert imports_as_it_is(run, "g.h5")


@pytest.mark.parametrize(
    "values", [LESSER, LESSER.view(float), np.hstack([LESSER.real, LESSER.imag])]
)
def test_a_text_matrix(run, values):
    np.savetxt("g.txt", values)
    assert imports_as_it_is(run, "g.txt")


def test_a_text_matrix_in_two_files(run):
    np.savetxt("g_re.txt", LESSER.real)
    assert "is a real matrix" in run("import", "g_re.txt", "--dt=0.1", "-o", "a.h5", code=2)
    np.savetxt("g_im.txt", LESSER.imag)
    assert imports_as_it_is(run, "g_re.txt")


@pytest.mark.parametrize("flags", [[], ["--lower-triangle", "--lesser-factor=-1"]])
@pytest.mark.parametrize("backwards", [True, False])
def test_a_whole_contour_is_refused_by_name(run, flags, backwards):
    later = np.tri(26, dtype=bool)
    ordered, reverse = np.where(later, GREATER, LESSER), np.where(later, LESSER, GREATER)
    order = np.r_[:26, 26 + np.arange(26)[:: -1 if backwards else 1]]
    np.save("g.npy", np.block([[ordered, LESSER], [GREATER, reverse]])[order][:, order])
    assert "on the whole contour" in run(
        "import", "g.npy", "--dt=0.1", *flags, "-o", "a.h5", code=2
    )
