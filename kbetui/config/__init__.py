"""The parameters of a run: their schema, presets, files and checks."""
