"""The sums of one window, a block of windows or a stream, behind the interface in sums.py."""
