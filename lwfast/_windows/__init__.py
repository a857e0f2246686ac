"""Many windows of one history: `rolling` and `Online`."""
