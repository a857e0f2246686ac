"""`Online`: rows that arrive one at a time."""
