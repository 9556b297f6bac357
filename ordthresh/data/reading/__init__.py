"""The user's frames and arrays, as columns of numbers or of labels."""
