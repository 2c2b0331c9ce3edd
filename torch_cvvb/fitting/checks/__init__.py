"""How wrong q is, the correction, and the advice."""
