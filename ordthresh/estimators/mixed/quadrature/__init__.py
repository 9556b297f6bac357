"""Adaptive Gauss-Hermite quadrature, for the effects of one factor."""
