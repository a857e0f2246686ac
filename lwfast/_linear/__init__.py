"""Rules, targets, the estimate and solving. Formulas here never know where their sums came from."""
