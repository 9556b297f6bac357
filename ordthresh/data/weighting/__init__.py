"""Weights: frequencies, a survey's, and those for dropout."""
