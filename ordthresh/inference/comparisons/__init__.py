"""Contrasts of marginal means, adjusted as a family, and their letters."""
