"""The random part of a formula: its factors, its effects, and their working coordinates."""
