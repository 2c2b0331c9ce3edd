"""Records a function of tensors as a list of ATen calls, and replays that without its Python."""

from .recorded import Compile, Recorded, check_compile

__all__ = ["Compile", "Recorded", "check_compile"]
