"""How far to shrink, and towards what. The paper's formulas begin in coefficients.py.

Formulas here never know where their sums came from.
"""
