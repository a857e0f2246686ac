"""From the rows of one window, or of a stack of them, to a `Shrinkage`."""
