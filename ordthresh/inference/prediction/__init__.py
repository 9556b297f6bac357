"""Predictions in single rows or averaged over rows, and their intervals."""
