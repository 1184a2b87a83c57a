"""The solver's scheme in plain NumPy: slow, with whole squares, and without any symmetry.

A function of two times is an array (kind, k, t, t', n, n). It covers uncorrelated starts, with
second Born, GW or the T-matrix. From the solver it takes only the model and the rules' weights.
"""

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import expm

from kbesolver.adams import FRAME
from kbesolver.contour import continuation
from kbesolver.methods.two_time.stability import stable_orders
from kbesolver.quadrature import END_CORRECTION, PAST, STARTING, STENCIL

AHEAD = STENCIL // 2  # functions are continued this far past the newest time


def flip(matrices):
    return -matrices.conj().swapaxes(-1, -2)


def set_row(function, n, row):
    """C(n, j) for j <= n, and with it C(j, n) = -C(n, j)+."""
    function[:, :, : n + 1, n] = flip(row)
    function[:, :, n, :n] = row[:, :, :n]
    function[:, :, n, n] = (row[:, :, n] + flip(row[:, :, n])) / 2


def continued(function, n, dt, static, points):
    """C(n + 1 + d, j) for j <= n: a polynomial through the last rows, in a turning frame."""
    backs = np.arange(points)
    lagrange = BarycentricInterpolator(-backs, np.eye(points))(1 + np.arange(AHEAD))
    rows = np.zeros_like(function[:, :, :AHEAD, : n + 1])
    for d, back in np.ndindex(lagrange.shape):
        turn = expm(-1j * continuation.FRAME * dt * (1 + d + back) * static)
        rows[:, :, d] += lagrange[d, back] * turn[:, None] @ function[:, :, n - back, : n + 1]
    return rows


def set_ahead(function, n, rows):
    function[:, :, n + 1 : n + 1 + AHEAD, : n + 1] = rows
    function[:, :, : n + 1, n + 1 : n + 1 + AHEAD] = flip(rows).swapaxes(2, 3)


def quadrature(n):
    """Row u integrates from 0 to u, with the points 0..n: a plain sum with corrected ends."""
    if n < PAST:
        return STARTING
    corrections = np.zeros((n + 1, n + 1))
    for u in range(n + 1):
        first = np.clip(u - STENCIL // 2, 0, n + 1 - STENCIL)
        corrections[u, first : first + STENCIL] = END_CORRECTION[u - first]
    return np.tri(n + 1, k=-1) + corrections - corrections[0]


def convolution(a, c, weights, advanced_from=None):
    """int_0^t (A^> - A^<) C^X + int_0^t' A^X (C^< - C^>), on the square that `weights` cover."""
    inside = np.s_[:, :, : len(weights), : len(weights)]
    a, c, d = a[inside], c[inside], (c if advanced_from is None else advanced_from)[inside]
    up_to_t = np.einsum("ts,ktsac,xksjcb->xktjab", weights, a[1] - a[0], c, optimize=True)
    return up_to_t + np.einsum("js,xktsac,ksjcb->xktjab", weights, a, d[0] - d[1], optimize=True)


def adams(energies, dt, backs):
    """y_n = exp(-i eps dt) y_(n-1) + sum_m w_m F_(n-m), with F a polynomial in a turning frame."""
    nodes, gauss = np.polynomial.legendre.leggauss(20)
    delays, turn = (nodes + 1) / 2, dt * energies[..., None]
    lagrange = BarycentricInterpolator(backs, np.eye(len(backs)))(delays)
    integral = (gauss / 2 * np.exp(-1j * (1 - FRAME) * turn * delays)) @ lagrange
    weights = dt * integral * np.exp(-1j * FRAME * turn * np.array(backs))
    return dict(zip(backs, np.moveaxis(weights, -1, 0), strict=True))


def converge(update, state):
    for _ in range(500):
        before = state.copy()
        update()
        if np.abs(state - before).max() < 1e-14:
            return
    raise AssertionError("no fixed point")


class PlainSolver:
    def __init__(self, system, dt, points):
        assert not system.symmetries and not system.energy_zero and not system.thermal
        self.system, self.dt = system, dt
        self.orders, room = stable_orders(system, dt), points + AHEAD
        self.drives = system.fields(dt * np.arange(room))[0]
        self.strength = 1 + self.drives.interaction
        shape = 2, system.nk, room, room, system.orbitals, system.orbitals
        self.green, self.sigma, self.chi, self.rates = np.zeros((4, *shape), complex)
        self.predictor_errors = np.zeros_like(self.green[:, :, 0, : PAST - 1])
        self.density_rates = np.zeros_like(self.green[0, :, 0]).swapaxes(0, 1)
        self.levels, self.states = np.linalg.eigh(system.static_hamiltonian)
        self.offsets = np.array([0, -1j])[:, None, None, None] * np.eye(system.orbitals)

        converge(self.improve_start, self.green)
        for n in range(PAST, points):
            self.step(n)

    def function_of_h(self, values):
        return (self.states * values[:, None]) @ self.states.conj().swapaxes(1, 2)

    def field(self, n):
        """h(n) less its static part."""
        system, rho = self.system, -1j * self.green[0, :, n, n]
        mean_field = self.strength[n] * system.mean_field.of(rho)
        return system.driven(self.drives, n) + mean_field - system.static_hamiltonian

    def rates_of(self, last, advanced_from=None):
        """F = -i (field G + S * G) on the square up to `last`."""
        weights = self.dt * quadrature(last)
        fields = np.stack([self.field(m) for m in range(len(weights))], axis=1)[:, :, None]
        integral = convolution(self.sigma, self.green, weights, advanced_from)
        return -1j * (fields @ self.green[:, :, : len(weights), : len(weights)] + integral)

    def update_sigma(self, rows):
        system, lattice, w = self.system, self.system.lattice, self.system.couplings
        name, end = system.interaction.self_energy, max(rows) + 1 + AHEAD
        waves = np.exp(2j * np.pi * lattice.indices @ lattice.momenta.T)

        def in_cells(values, waves):
            return np.einsum("rk,xk...->xr...", waves / len(waves), values[:, :, :end, :end])

        def in_momenta(values, waves):
            return np.einsum("rk,xr...->xk...", waves.conj(), values)

        green = in_cells(self.green, waves)
        back = -green[::-1].conj()  # G_ba(-R; t', t), of the other kind
        if name == "second-born":
            direct = np.einsum("ac,bd,...cd,...ab,...cd->...ab", w, w, back, green, green)
            exchange = np.einsum("ac,bd,...cd,...ad,...cb->...ab", w, w, back, green, green)
            sigma = lattice.spin * direct - exchange
        else:
            ladders = name == "t-matrix"
            q = lattice.momenta + (1 if ladders else -1) * lattice.momenta[0]
            pair_waves = np.exp(2j * np.pi * lattice.indices @ q.T)
            source = 1j * green**2 if ladders else -1j * lattice.spin * green * back
            w = system.couplings_at(q)[:, None, None]
            self.update_chi(in_momenta(source, pair_waves), w, rows)
            screened = in_cells(w @ self.chi @ w, pair_waves)
            sigma = -1j * screened * back if ladders else 1j * screened * green
        scales = np.outer(self.strength[:end], self.strength[:end])[:, :, None, None]
        sigma = scales * in_momenta(sigma, waves)
        for n in rows:
            set_row(self.sigma, n, sigma[:, :, n, : n + 1])
        self.sigma[:, :, n, n + 1 : end] = sigma[:, :, n, n + 1 :]

    def update_chi(self, source, w, rows):
        """chi = P + P w * chi."""
        last = max(rows)
        weights = self.dt * quadrature(last if last < PAST else last + AHEAD)
        factor = source @ w * self.strength[: source.shape[2], None, None]
        square = np.s_[:, :, : len(weights), : len(weights)]

        def ahead(function):
            return continued(function, last, self.dt, 0 * w[:, 0, 0], self.orders.continuation)

        def improve():
            if last >= PAST:  # in the newest column, P is known and only the rest is continued
                beyond = ahead(self.chi)
                known = flip(source[:, :, last, last + 1 :])
                beyond[:, :, :, last] += known - ahead(source)[:, :, :, last]
                set_ahead(self.chi, last, beyond)
            chi = source[square] + convolution(factor, self.chi, weights)
            for n in rows:
                set_row(self.chi, n, chi[:, :, n, : n + 1])

        converge(improve, self.chi[:, :, : last + 1, : last + 1])

    def improve_start(self):
        """On the first square, G is the integral of its rates in the frame of the static h."""
        self.update_sigma(range(PAST))
        self.rates[:, :, :PAST, :PAST] = rates = self.rates_of(0)
        phases = np.exp(-1j * self.dt * np.arange(PAST)[:, None, None] * self.levels)
        turn = np.stack([self.function_of_h(phase) for phase in phases], axis=1)
        back = -flip(turn)
        slope = back[:, :, None] @ rates @ turn[:, None]
        along = np.einsum("kttab->ktab", slope[0])
        diagonal = np.einsum("ts,ksab->ktab", self.dt * STARTING, along + flip(along))
        diagonal += 1j * self.system.initial_density[:, None]
        rise = np.einsum("ts,xksjab->xktjab", self.dt * STARTING, slope)
        rise -= np.einsum("xkjjab->xkjab", rise)[:, :, None]
        green = diagonal[:, None] + self.offsets[:, :, None, None] + rise
        green = turn[:, :, None] @ green @ back[:, None]
        for n in range(PAST):
            set_row(self.green, n, green[:, :, n, : n + 1])
            self.density_rates[n] = -1j * (rates[0, :, n, n] + flip(rates[0, :, n, n]))

    def advance_row(self, n, backs):
        """G(n, j) for j < n, by the Adams formula with the rates at these steps back."""
        phase = self.function_of_h(np.exp(-1j * self.dt * self.levels))
        row = phase[:, None] @ self.green[:, :, n - 1, :n]
        for back, weight in adams(self.levels, self.dt, backs).items():
            row += self.function_of_h(weight)[:, None] @ self.rates[:, :, n - back, :n]
        set_row(self.green, n, np.concatenate([row, self.green[:, :, n, n, None]], axis=2))

    def advance_diagonal(self, n, backs):
        """The same for rho, whose entries turn with the differences of the levels."""
        gaps, states = self.levels[:, :, None] - self.levels[:, None], self.states
        inverse = states.conj().swapaxes(1, 2)
        last = -1j * self.green[0, :, n - 1, n - 1]
        rho = np.exp(-1j * self.dt * gaps) * (inverse @ last @ states)
        for back, weight in adams(gaps, self.dt, backs).items():
            rho += weight * (inverse @ self.density_rates[n - back] @ states)
        self.green[:, :, n, n] = 1j * states @ rho @ inverse + self.offsets

    def continue_green(self, n):
        static, points = self.system.static_hamiltonian, self.orders.continuation
        set_ahead(self.green, n, continued(self.green, n, self.dt, static, points))

    def step(self, n):
        # The row's predictor has one point less, and is mended by its last miss at each lag.
        self.advance_diagonal(n, range(1, self.orders.predictor + 1))
        self.advance_row(n, range(1, self.orders.predictor))
        unmended = self.green[:, :, n, :n].copy()
        self.green[:, :, n, 1:n] += self.predictor_errors
        set_row(self.green, n, self.green[:, :, n, : n + 1].copy())
        self.continue_green(n)

        for _ in range(2 if n == PAST else 1):
            self.correct(n)
        self.predictor_errors = self.green[:, :, n, :n] - unmended

        # The new column gets the past rates that its first steps will need.
        self.rates[:, :, :n, n] = self.rates_of(n)[:, :, :n, n]
        self.rates[:, :, n, n] = self.rates_of(n + AHEAD)[:, :, n, n]

    def correct(self, n):
        corrector, last, predicted = range(PAST + 1), n + AHEAD, self.green.copy()

        self.update_sigma([n])

        collision = convolution(self.sigma, predicted, self.dt * quadrature(last))[0, :, n, n]

        def correct_diagonal():
            half = -self.field(n) @ self.green[0, :, n, n] - collision
            self.density_rates[n] = half - flip(half)
            self.advance_diagonal(n, corrector)

        def correct_row():  # implicit in the integral up to t, and not in that up to t'
            self.rates[:, :, n, :n] = self.rates_of(last, advanced_from=predicted)[:, :, n, :n]
            self.advance_row(n, corrector)
            self.continue_green(n)

        converge(correct_diagonal, self.green)
        converge(correct_row, self.green[:, :, n, :n])
