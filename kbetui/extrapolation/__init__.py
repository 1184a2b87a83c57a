"""Extrapolating a solved window to long times, and judging the result."""
