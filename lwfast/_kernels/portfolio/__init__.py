"""The portfolio solver, and how weights drift between its answers. Start at minimise.pyx."""
