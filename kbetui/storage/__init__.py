"""Session files: their layout, and safe reading and writing."""
