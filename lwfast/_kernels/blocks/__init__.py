"""The sums and solves that overlapping windows share."""
