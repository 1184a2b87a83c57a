"""What the ranks do: solve, fit, judge and write. `kbetui.jobs` starts them."""
