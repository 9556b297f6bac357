"""Ratings that are drawn again, from the data or from the model, and their refits."""
