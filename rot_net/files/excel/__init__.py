"""Workbooks: their cells, their formulas, and the model that Solver saves in them."""
