"""Saved objects: the readers of old formats."""
