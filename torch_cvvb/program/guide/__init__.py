"""A Pyro guide and its model, as the terms of an ELBO."""
