"""What every layer uses: limits, wording, and the interface to two-time data."""
