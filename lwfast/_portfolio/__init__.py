"""Optimal weights, and their risk."""
