"""Hamiltonian Monte Carlo and its diagnostics, for any log density of flat points."""
