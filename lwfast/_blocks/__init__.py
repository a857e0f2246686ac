"""The sums that overlapping windows share. block.py has the idea."""
