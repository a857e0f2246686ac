"""`forecast`: a risk model for asset returns, as a layer over `rolling`. Start at forecast.py."""
