"""The time of one scheme's fits and spectrum on 2 cores, without the error estimate."""

import multiprocessing
import time

import numpy as np

from kbetui import open_session
from kbetui.config.schema import ExtrapolationSection
from kbetui.extrapolation.candidates import candidate_recipes
from kbetui.extrapolation.parts import split_into_parts
from kbetui.extrapolation.schemes import Samples, fit_part
from kbetui.extrapolation.view import fitted_lag_sums
from kbetui.jobs import machine

TARGET = 2001


def fit_share(path, method, rank):
    began = time.perf_counter()
    with open_session(path) as session:
        source = session.solved
        (recipe,) = candidate_recipes(ExtrapolationSection(method=method), source.points)
        for part in split_into_parts(source.grid, [recipe], source.points)[rank::2]:
            model = fit_part(Samples.read(source, part, recipe.m2, 1e-14, False), recipe, TARGET)
            model.complete(lambda _: None)
            if part.a == part.b:
                fitted_lag_sums(model, range(part.momenta), source.points, np.ones(TARGET))
    return time.perf_counter() - began


def fitting_seconds(path, method):
    machine.cap_threads()
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        return max(pool.starmap(fit_share, [(path, method, rank) for rank in (0, 1)], chunksize=1))
