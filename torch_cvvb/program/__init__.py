"""The one place that runs a Pyro program, and knows Pyro's rules."""
