"""Laplace's approximation, for the effects of several factors together."""
