"""The exact solution of a small closed model, by its many-body states."""
