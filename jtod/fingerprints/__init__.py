"""Tell exactly whether two formulas, functions or data sets are the same."""
