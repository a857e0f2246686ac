"""The forecast's pass over a history."""
