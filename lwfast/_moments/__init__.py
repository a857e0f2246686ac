"""The sums of one window or a stream, behind the interfaces in protocols.py."""
