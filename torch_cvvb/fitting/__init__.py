"""The algorithm behind `fit`: choose a family, optimise it, and check the result."""
