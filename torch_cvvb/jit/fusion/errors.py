"""The two expected ways for fusing to fail. Any other exception is a fault."""

__all__ = ["CannotFuseError", "NoRuleError"]


class CannotFuseError(RuntimeError):
    """A whole tape cannot be fused, or the kernels cannot be had on this machine."""


class NoRuleError(Exception):
    """No rule covers one call, which is left to torch."""
