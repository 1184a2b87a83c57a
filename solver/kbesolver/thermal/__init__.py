"""A start in thermal equilibrium: imaginary time, and its memory in the real-time equations."""
