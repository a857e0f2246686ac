"""The estimators that the paper compares with: nonlinear and robust."""
