"""Numbers and events in words, the same on screen and in logs."""

from kbetui.events import (
    Checkpointed,
    Entered,
    Estimated,
    Event,
    Notice,
    Progress,
    Started,
    Stepped,
)


def duration(seconds: float) -> str:
    for size, unit, until in ((1, "s", 120), (60, "min", 120), (3600, "h", 72)):
        if seconds < size * until:
            value = seconds / size
            return f"{value:.1f} {unit}" if value < 10 else f"{value:.0f} {unit}"
    return f"{seconds / 86400:.3g} days"


def size(count: float) -> str:
    for unit in ("kB", "MB", "GB", "TB"):
        count /= 1000
        if count < 999.5 or unit == "TB":
            break
    return f"{count:.3g} {unit}"


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def printable(text: object) -> str:
    """Users' text with control characters and undecodable bytes made visible."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))


def drifts(number: float | None, energy: float | None) -> str:
    laws = {"number": number, "energy": energy}
    return ", ".join(
        f"{law} {'not kept' if drift is None else f'{drift:.1e}'}" for law, drift in laws.items()
    )


def readings(event: Stepped) -> list[str]:
    """A step's readings as text, rounded so that round-off does not count as a change."""
    spread = (
        [f"n from {min(event.profile):.3g} to {max(event.profile):.3g}"]
        if len(event.profile) > 1
        else []
    )
    laws = {"number": event.number_drift, "energy": event.energy_drift}
    return [
        *(f"{name}={value:.6f}" for name, value in event.occupations().items()),
        *spread,
        f"E={event.energy:.5g}",
        *(
            f"{law} drift {'< 1e-12' if drift < 1e-12 else f'{drift:.0e}'}"
            for law, drift in laws.items()
            if drift is not None
        ),
    ]


def step(event: Stepped) -> str:
    return (
        f"{event.stage} step {event.step}/{event.steps} t={event.t:.6g} ETA {duration(event.eta)}"
    )


def describe(event: Event) -> str:
    match event:
        case Started(mpi=""):
            return "running on one rank, without MPI"
        case Started():
            return f"running on {plural(event.ranks, 'rank')} ({event.mpi})"
        case Notice():
            return f"warning: {event.text}" if event.level == "warning" else event.text
        case Stepped():
            return f"{step(event)}  {', '.join(readings(event))}"
        case Entered():
            return f"stage: {event.stage}"
        case Progress():
            return f"{event.stage} {event.fraction:.0%}"
        case Checkpointed():
            return f"saved step {event.step} in {duration(event.seconds)}"
        case Estimated():
            text = event.text or f"{event.verdict}: estimated error {event.error:.1e}"
            return f"from t <= {event.t_solved:g}, {text}"
    return ": ".join(filter(None, (getattr(event, "status", ""), getattr(event, "message", ""))))


def text_table(header: list[str], rows: list[list[str]]) -> str:
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths, strict=False)).rstrip() for row in cells)
