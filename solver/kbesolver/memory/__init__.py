"""Cutting the self-energy's memory, so that time is linear in the steps.

S(t, s) counts as zero for s before the *horizon*, which a *cut* moves up every few dozen steps.
The solver then goes on as if time began there. The lines G(., t') that a cut leaves behind are
*forgotten*. Their solved lags are packed into `strips`, and from there on they obey a linear
equation without a source, which `tail` solves for all of them at once. `estimator` measures the
error of a cut, and `cutting` decides when to make one.

References
----------
Stahl et al., arXiv:2112.05670, for the moving window.
"""
