"""A Pyro model alone, as a log density."""
