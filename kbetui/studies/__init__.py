"""Work on whole sessions: summaries, listings, comparisons, sweeps and the paper."""
