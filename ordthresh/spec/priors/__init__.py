"""How the levels of a random term are related: not at all, by kinship, or by their distance."""
