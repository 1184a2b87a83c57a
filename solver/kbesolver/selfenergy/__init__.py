"""The terms of the self-energy that have a memory, one file each, and their evaluation."""
