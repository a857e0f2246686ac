"""What can be asked of an estimate: its matrices, its solves and a portfolio's variance."""
