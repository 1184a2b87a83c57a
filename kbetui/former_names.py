"""Released names that have changed, for the old module paths in the package's `__init__.py`."""

from kbetui.analysis.measured_error import MeasuredError
from kbetui.extrapolation.accuracy.mesh import ErrorMesh
from kbetui.extrapolation.auto.fitter import SeparableFitter
from kbetui.extrapolation.auto.fitting import AutoFit
from kbetui.extrapolation.auto.grouping import EntryGroup, group_entries
from kbetui.extrapolation.auto.separable import Expansion, SeparableExtrapolant
from kbetui.extrapolation.extrapolant import Extrapolant
from kbetui.extrapolation.hyperparameters import Hyperparameters
from kbetui.extrapolation.momentum_ranges import ENTRIES_PER_CHUNK, momentum_ranges
from kbetui.extrapolation.paper.extrapolant import Chunk, PaperExtrapolant
from kbetui.extrapolation.paper.schemes import fit_chunk
from kbetui.storage.extrapolants import extrapolant_records, missing_entries, read_extrapolants
from kbetui.storage.green import StoredGreen
from kbetui.storage.temporary import TemporarySession

CompactFit = AutoFit
Draft = TemporarySession
ENTRIES_PER_PART = ENTRIES_PER_CHUNK
Family = EntryGroup
Model = Extrapolant
Part = Chunk
PartExtrapolant = PaperExtrapolant
PartModel = PaperExtrapolant
Patch = Expansion
PatchExtrapolant = SeparableExtrapolant
PatchFitter = SeparableFitter
PatchModel = SeparableExtrapolant
Probe = ErrorMesh
Recipe = Hyperparameters
SharedGreen = StoredGreen
StepError = MeasuredError
find_families = group_entries
fit_part = fit_chunk
missing_parts = missing_entries
model_records = extrapolant_records
momentum_groups = momentum_ranges
read_models = read_extrapolants
