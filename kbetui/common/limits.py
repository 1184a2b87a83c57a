"""Sizes past which input is refused."""

MAX_POINTS = 200_001  # time points, solved or extrapolated
MAX_ORBITALS = 64
MAX_MOMENTA, MAX_SCATTERING_ORBITALS = 4096, 16  # where the self-energy has a memory
MAX_FREE_MOMENTA = 100_000
MAX_ENTRIES = 1 << 25  # of h at all k
MAX_THREADS = 256
MAX_RANKS = 100_000
MAX_HOPPINGS = 200_000
MAX_COULOMB_PAIRS = 1 << 20  # of the orbitals of one cell with all others
MAX_DRIVES = 1000  # and as many baths
MAX_TABLE_ROWS = 1_000_000
MAX_CONFIG_BYTES = 1 << 25  # and those of a drive's table
MAX_WANNIER_BYTES = 1 << 29
MAX_SWEEP_POINTS = 10_000
MAX_EXPANSION = 1000  # how much larger than its file a dataset may claim to be
RELIABLE_BELOW, UNRELIABLE_FROM = 1e-2, 5e-2  # relative errors of G


def may_scatter(momenta: int, orbitals: int) -> bool:
    """Whether a model is small enough for a self-energy with a memory."""
    return momenta <= MAX_MOMENTA and orbitals <= MAX_SCATTERING_ORBITALS
