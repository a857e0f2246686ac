"""Saved objects: format numbers, and the readers of old formats."""
