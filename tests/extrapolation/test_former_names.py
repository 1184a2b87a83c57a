"""The names that were released in the flat folder are still found at their old paths."""

from importlib import import_module

import pytest

FORMER = {
    "extrapolation.agreement": "Agreement Direction correlation",
    "extrapolation.compact": "CompactFit Fitted",
    "extrapolation.dmd": "FitOptions fit_modes",
    "extrapolation.exponents": "Exponents fit_exponents spread",
    "extrapolation.families": "Family find_families",
    "extrapolation.model": "FitView Model",
    "extrapolation.modes": "AmplitudeFit Modes",
    "extrapolation.parts": "FitStep Part PartModel",
    "extrapolation.patches": "Patch PatchModel",
    "extrapolation.pencils": "EXPONENT_LAGS PatchFitter Rectangle shared_exponents",
    "extrapolation.probe": "ErrorSums Probe time_bins",
    "extrapolation.recipe": "Recipe",
    "extrapolation.schemes": "ENTRIES_PER_PART fit_part momentum_groups with_step_2",
    "extrapolation.series": "SeriesFit hodmd",
    "extrapolation.summaries": "Summary fit_and_summarise summarise",
    "extrapolation.validation": "Estimate SAFETY Validator distance",
    "storage.draft": "Draft",
    "storage.models": "missing_parts model_records read_models",
    "analysis.response": "find_probe probed_signal",
    "analysis.spectrum": "PROBE_REACH",
    "exchange.sources": "COMPONENTS component_called",
}


@pytest.mark.parametrize("path", FORMER)
def test_a_released_module_has_its_names(path):
    module = import_module(f"kbetui.{path}")
    assert [name for name in FORMER[path].split() if not hasattr(module, name)] == []
