"""Everything that knows Pyro."""
