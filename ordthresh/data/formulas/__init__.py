"""Formulas and their expressions: what they read, and the columns that they make."""
