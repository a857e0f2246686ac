"""Helpers that know nothing of covariance: threads, memory, warnings and type aliases."""
