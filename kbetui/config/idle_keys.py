"""The keys that a config sets in vain."""

from collections.abc import Iterable, Iterator

from kbesolver.methods import Settings, method_for
from kbetui.config.physics import Idle
from kbetui.config.probing import find_probing_drive
from kbetui.config.schema import KEYS, Config, ExtrapolationSection, find_key

_FIT = ("m1", "m2", "d1", "d2", "strip", "rank", "cutoff", "skip", "overlap", "direct_rows")
_STACKING = ("amplitudes", "reconstruction")


def _idle_in_fit(fit: ExtrapolationSection) -> Iterator[Idle]:
    def idle(*names: str, cause: str = f"extrapolation.method = {fit.method}") -> Idle:
        return Idle([f"extrapolation.{name}" for name in names], cause)

    if fit.method == "none":
        fitting = () if fit.scan else (*_FIT, *_STACKING, "stabilize")
        yield idle("t_max", "tolerance", "reference", *fitting)
        return
    if fit.method != "direct":
        yield idle("direct_rows")
    if fit.method == "ft" or (fit.method == "direct" and fit.direct_rows != "t"):
        yield idle("strip")
    if fit.overlap:
        yield idle(*_STACKING, cause="extrapolation.overlap")
    elif fit.method == "pencil":
        yield idle(*_STACKING)


def _idle_in_solver(config: Config) -> Iterator[Idle]:
    system = config.built
    cause = (
        f"solver.method = {config.solver.method}" if system.scatters else "nothing that scatters"
    )
    cause = "the exact solution" if system.scatters and system.interaction.is_exact else cause
    unused = set(Settings._fields) - set(method_for(system).settings)
    unused |= set() if system.gkba else {"fading", "boltzmann"}
    unused |= {"method"} if config.solver.method == "gkba" and not system.gkba else set()
    yield Idle([f"solver.{name}" for name in sorted(unused)], cause)


def _value(config: Config, path: str) -> object:
    return getattr(getattr(config, KEYS[path].section), KEYS[path].name)


def idle_key_warnings(
    config: Config, typed: Iterable[str] = (), before: Config | None = None
) -> list[str]:
    """For the idle keys that were `typed`, or differ from `before` or else from their defaults."""
    given = {find_key(name).path for name in typed}
    usual = before or Config()

    def was_set(path: str) -> bool:
        if path not in KEYS:
            return True  # a lattice model holds no key that it was not given
        return path in given or _value(config, path) != _value(usual, path)

    in_model = config.physics.idle() if config.physics else []
    if not (config.physics and find_probing_drive(config.physics.built)):
        in_model.append(
            Idle(["solver.background", "spectrum.broadening"], "no field to probe with")
        )
    if config.physics:
        in_model += _idle_in_solver(config)
    warnings = []
    for paths, cause in [*in_model, *_idle_in_fit(config.extrapolation)]:
        if idle := list(filter(was_set, paths)):
            verb = "has" if len(idle) == 1 else "have"
            warnings.append(f"{', '.join(idle)} {verb} no effect with {cause}")
    return warnings
