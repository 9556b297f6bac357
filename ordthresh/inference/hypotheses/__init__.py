"""Tests of parameters and of terms, and the intervals that invert them."""
