"""Linear shrinkage: moments of the data, three coefficients, a target."""
