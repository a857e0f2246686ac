"""Helpers that know nothing of estimators: threads, memory, warnings and saved formats."""
