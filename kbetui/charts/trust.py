"""Charts of how the fits were made, and of how far to trust them."""

from dataclasses import replace

import numpy as np

from kbetui.charts.chart import AxisQuantity, Chart, Heat, Label, Series, Table
from kbetui.charts.momenta import momentum_axis
from kbetui.charts.selection import Selection, entry_label
from kbetui.charts.units import (
    K_AXIS,
    T_AXIS,
    W_AXIS,
)
from kbetui.extrapolation.accuracy.agreement import Direction
from kbetui.extrapolation.mode_fits.modes import Modes
from kbetui.session import Session

STEPS = ("step 1", "step 2")
_SHOWN_ROWS = 100


def error_by_time(session: Session, _: Selection) -> Chart:
    report, accuracy, series = session.report, session.accuracy, []
    if report:
        curves = {"estimate": report.estimate, "true error": report.true_error}
        series += [
            Series(name, np.array(e.times), np.array(e.by_time)) for name, e in curves.items() if e
        ]
    if step := session.step_error:
        rows = np.linspace(step.rows[0], session.points - 1, _SHOWN_ROWS)
        series.append(Series("time step", session.dt * rows, step.of_rows(rows)))
    if cuts := session.solved.cuts:
        rows = np.linspace(cuts[0].row, session.points - 1, _SHOWN_ROWS)
        errors = session.solved.memory_errors.of_rows(rows)
        if measured := session.measured_errors.get("memory"):
            errors = np.maximum(errors, measured.of_rows(rows))
        series.append(Series("cut memory", session.dt * rows, errors))
    for part, error in session.measured_errors.items():
        if part not in ("step", "memory"):
            series.append(Series(part, session.dt * error.rows, error.green))
    solved = session.grid.t_start, session.grid.time(session.solved_points - 1), "solved"
    note = f"{accuracy.headline().capitalize()}. {accuracy.advice()}"
    shade = solved if report else None
    return Chart("Relative error of G", T_AXIS, "error", series, log=True, shade=shade, note=note)


def _selected_fit(session: Session, selection: Selection) -> tuple[Modes, str, int, bool]:
    """The fit that covers the selection, its place, its snapshots, and if it has a fixed mode."""
    k = selection.stored_k(session)
    entry = selection.stored_entry(session)
    extrapolant, second = session.extended.extrapolant_of(k, entry), selection.variant % 2 == 1
    view = extrapolant.view(entry, k, second, selection.start, selection.lag)
    place = selection.describe(session, "c" + view.controls)
    constant = len(view.modes.eigenvalues) > 0 and view.modes.eigenvalues[-1] == 1
    return (
        view.modes,
        f"{extrapolant.params.label} {STEPS[second]}: {place}",
        view.snapshots,
        constant,
    )


def singular_values(session: Session, selection: Selection) -> Chart:
    fit, where, _, constant = _selected_fit(session, selection)
    values, report = fit.singular_values, session.report
    assert report is not None
    kept = max(len(fit.eigenvalues) - constant, 0)
    index = np.arange(1, len(values) + 1)
    series = [
        Series("kept", index[:kept], values[:kept], True),
        Series("cut", index[kept:], values[kept:], True),
    ]
    moved = f"{report.moved_eigenvalues} of {report.eigenvalues}"
    note = f"In all fits, {moved} modes would have grown, and were flattened."
    return Chart(
        f"Singular values, {where}",
        "index",
        "sigma",
        series,
        log=True,
        mark=(kept + 0.5, f"rank {kept}"),
        note=note if len(values) else "There is nothing to fit here.",
    )


def modes(session: Session, selection: Selection) -> Chart:
    fit, where, snapshots, _ = _selected_fit(session, selection)
    frequency, decay = fit.rates(session.dt)
    weight = fit.weights(max(snapshots - fit.origin, snapshots // 2))
    lasting = decay * session.dt * snapshots < 1
    series = [
        Series(name, frequency[chosen], weight[chosen], True)
        for name, chosen in (("lasting", lasting), ("damped", ~lasting))
    ]
    rows = np.stack([frequency, decay, weight], axis=1)[np.argsort(-weight)].tolist()
    table = Table(["frequency", "decay rate", "weight"], rows)
    note = "" if rows else "This fit has no modes."
    if shift := session.grid.energy_zero:
        note = note or f"Energies count from {shift:.6g} here."
    return Chart(
        f"Modes exp(i w t - g t), {where}",
        W_AXIS,
        "weight",
        series,
        log=True,
        table=table,
        note=note,
    )


def _correlations(
    session: Session, selection: Selection, by: Direction
) -> tuple[np.ndarray, np.ndarray, str]:
    """|c| as (stored k, position), which positions were compared, and what with."""
    assert session.result is not None and session.result.agreement is not None
    positions = session.result.agreement.compared(by)
    values = session.correlation(selection.stored_entry(session), by)
    against = (
        "held-out solved data" if session.result.reference_lag_sums is None else "the reference"
    )
    return values, positions, against


def _correlation_chart(
    title: str, against: str, label: str, x: np.ndarray, values: np.ndarray, dots: bool
) -> Chart:
    noise = np.isnan(values)
    lowest = float(np.nanmin(values)) if not noise.all() else 0.0
    series = [Series("|c|", x, values, dots)]
    if noise.any():
        series.append(Series("G is at noise level", x[noise], np.full(noise.sum(), lowest), True))
    note = "" if noise.all() else f"Least |c| = 1 - {1 - lowest:.1e}."
    return Chart(
        title, label, "|c|", series, note=note, lead_name=f"against {against}", near_one=True
    )


def correlation_by_lag(session: Session, selection: Selection) -> Chart:
    values, lags, against = _correlations(session, selection, "by_lag")
    title = f"Correlation |c_l| of {entry_label(session, selection.entry)} with {against}, worst k"
    label = Label.of("l", AxisQuantity("steps"))
    return _correlation_chart(title, against, label, lags, np.fmin.reduce(values)[lags], False)


def _correlation_by_k(
    session: Session, selection: Selection, by: Direction, position: int, control: str
) -> Chart:
    values, positions, against = _correlations(session, selection, by)
    if position < values.shape[-1]:
        position = int(positions[np.abs(positions - position).argmin()])
        moved = {"lag" if by == "by_lag" else "start": position}
        selection = replace(selection, **moved)  # type: ignore[arg-type]
    title = f"Correlation |c^k| of {selection.describe(session, 'c' + control)}, with {against}"
    if position >= values.shape[-1]:
        return Chart(
            title,
            note="This line has no solved data to compare with. "
            "Step back, or run with a reference.",
        )
    axis = momentum_axis(session, selection.path)
    unfolded = values[list(session.grid.unfolding), position][axis.indices]
    return replace(
        _correlation_chart(title, against, K_AXIS, axis.x, unfolded, True),
        x_names=axis.names,
        warning=axis.warning,
        momenta=axis.momenta,
    )


def correlation_of_line(session: Session, selection: Selection) -> Chart:
    return _correlation_by_k(session, selection, "by_start", selection.start, "t")


def correlation_of_subdiagonal(session: Session, selection: Selection) -> Chart:
    return _correlation_by_k(session, selection, "by_lag", selection.lag, "l")


def scan_m1(session: Session, _: Selection) -> Chart:
    assert session.result is not None and session.result.scans is not None
    scans = session.result.scans
    title = f"Error RMS(m1) of tr G< on subdiagonal {scans.sizes[0]}, {scans.scheme}"
    return Chart(title, "m1", "RMS", [Series(scans.scheme, scans.m1, scans.rms_m1)], log=True)


def scan_m1_m2(session: Session, _: Selection) -> Chart:
    assert session.result is not None and session.result.scans is not None
    scans = session.result.scans
    chart = Chart(f"Error RMS(m1, m2) of the spectrum, {scans.scheme}", "m1", "m2", log=True)
    return replace(chart, heat=Heat("RMS", scans.sizes, scans.sizes, scans.rms_m1_m2.T))
