"""Marginal means over a reference grid, and marginal effects over the rows."""
