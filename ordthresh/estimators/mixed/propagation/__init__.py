"""Expectation propagation, which stays accurate where each effect has one rating or a few."""
