"""The paper's sums for one window or a stack, and the passes that turn S into an estimate."""
