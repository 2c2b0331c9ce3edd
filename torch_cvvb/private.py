"""Every private name of torch that the package uses, so that a new torch has one file to break."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.utils._python_dispatch import TorchDispatchMode

__all__ = [
    "VALIDATION_CHECK",
    "DispatchMode",
    "accumulate",
    "add_each",
    "argument_names",
    "backward_hooks",
    "bartlett_sample",
    "below_autograd",
    "clamp_each",
    "copy_each",
    "dirichlet_gradient",
    "draws_dim",
    "entry_point",
    "extension_path",
    "flatten",
    "func_layers",
    "function_modes",
    "fused_adam",
    "gamma_gradient",
    "given_parameter",
    "has_backward_hooks",
    "has_kernel",
    "has_saved_tensor_hooks",
    "inside_transform",
    "is_differentiated",
    "is_mapped",
    "memory_of",
    "module_hooks",
    "module_members",
    "new_leaf",
    "outside_func",
    "set_batch_shape",
    "standard_gamma",
    "under_backward",
    "under_forward_mode",
    "under_func",
    "under_vmap",
    "unflatten",
    "unmapped",
    "validate_sample",
    "validates",
    "version",
    "without_function_modes",
    "without_subclasses",
    "written_arguments",
]

# The operation by which distributions test their arguments. It can raise, but changes no value.
VALIDATION_CHECK = torch.ops.aten._is_all_true.default


class DispatchMode(TorchDispatchMode):
    """Sees every ATen operation, without importing the compiler, which takes seconds."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


def is_mapped(tensor: Tensor) -> bool:
    """Whether this is a tensor inside ``torch.vmap`` that may differ from draw to draw."""
    return torch._C._functorch.is_batchedtensor(tensor)


def unmapped(tensor: Tensor) -> Tensor:
    """The ordinary tensor that holds all the draws of a mapped one."""
    while is_mapped(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def draws_dim(tensor: Tensor) -> int:
    """The dimension of ``unmapped(tensor)`` that runs over the draws."""
    return torch._C._functorch.maybe_get_bdim(tensor)


def without_function_modes() -> AbstractContextManager:
    """A context in which no ``__torch_function__`` is called."""
    return torch._C.DisableTorchFunction()


def without_subclasses() -> AbstractContextManager:
    """A context in which subclasses of ``Tensor`` act as plain tensors."""
    return torch._C.DisableTorchFunctionSubclass()


def written_arguments(operation: Any) -> list[tuple[int, str]]:
    """The position and name of each argument that an ATen operation writes to."""
    return [
        (position, argument.name)
        for position, argument in enumerate(operation._schema.arguments)
        if argument.alias_info is not None and argument.alias_info.is_write
    ]


def has_backward_hooks(tensor: Tensor) -> bool:
    """Whether ``register_hook`` has put a hook on this tensor."""
    return bool(tensor._backward_hooks)


def validates(distribution: Any = Distribution) -> bool:
    """Whether a distribution checks its arguments. Without one, whether new ones will."""
    return distribution._validate_args


def validate_sample(distribution: Any, value: Tensor) -> None:
    """Makes the check with which ``log_prob`` begins, if the distribution validates."""
    if validates(distribution):
        distribution._validate_sample(value)


def set_batch_shape(distribution: Distribution, shape: torch.Size) -> None:
    """Changes the batch shape that a distribution reports."""
    distribution._batch_shape = shape


def standard_gamma(concentration: Tensor) -> Tensor:
    """A reparameterised draw from ``Gamma(concentration, 1)``."""
    return torch._standard_gamma(concentration)


def gamma_gradient(concentration: Tensor, x: Tensor) -> Tensor:
    """How a draw x from ``Gamma(concentration, 1)`` moves with the concentration."""
    return torch._standard_gamma_grad(*torch.broadcast_tensors(concentration, x))


def dirichlet_gradient(x: Tensor, concentration: Tensor, total: Tensor) -> Tensor:
    """How an entry x of a Dirichlet draw moves with its own concentration, over ``1 - x``."""
    return torch._dirichlet_grad(*torch.broadcast_tensors(x, concentration, total))


def bartlett_sample(wishart: Any, sample_shape: torch.Size) -> Tensor:
    """A reparameterised Wishart draw, without ``rsample``'s retries."""
    return wishart._bartlett_sampling(sample_shape)


def below_autograd() -> AbstractContextManager:
    """A context in which operators keep no graph, track no views and count no versions."""
    return torch._C._AutoDispatchBelowADInplaceOrView()


def entry_point(op: Any) -> Any:
    """The compiled function behind an overload. Any other function is its own."""
    return getattr(op, "_op", op)


def memory_of(tensor: Tensor) -> int:
    """Identifies a tensor's storage for as long as that lives."""
    return tensor.untyped_storage()._cdata


def version(tensor: Tensor) -> int:
    """How often a tensor has been changed in place."""
    return tensor._version


def inside_transform() -> bool:
    """Whether the caller is being mapped, traced or recorded itself."""
    return (
        torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack() > 0
        or torch._C._is_tracing()
    )


def argument_names(operation: Any) -> list[str]:
    """The names of an ATen operation's arguments."""
    return [argument.name for argument in operation._schema.arguments]


def has_kernel(operation: Any, key: str) -> bool | None:
    """Whether an overload has a kernel for a dispatch key. None if only TorchScript knows it."""
    if not torch._C._dispatch_has_kernel(operation.name()):
        return None
    return torch._C._dispatch_has_kernel_for_dispatch_key(operation.name(), key)


def module_hooks(module: Any) -> list[Any]:
    """The hooks that a call of a module runs, forwards and backwards, global ones included."""
    every = torch.nn.modules.module
    return [
        *module._forward_pre_hooks.values(),
        *module._forward_hooks.values(),
        *module._backward_pre_hooks.values(),
        *module._backward_hooks.values(),
        *every._global_forward_pre_hooks.values(),
        *every._global_forward_hooks.values(),
        *every._global_backward_pre_hooks.values(),
        *every._global_backward_hooks.values(),
    ]


def module_members(module: Any) -> list[Any]:
    """A module's own parameters, buffers and children, ten times sooner than its methods."""
    return [*module._parameters.values(), *module._buffers.values(), *module._modules.values()]


def backward_hooks(tensor: Tensor) -> list[Any]:
    """The hooks that ``register_hook`` has put on a tensor."""
    return list(hooks.values()) if (hooks := tensor._backward_hooks) else []


def has_saved_tensor_hooks() -> bool:
    """Whether the caller is inside ``saved_tensors_hooks``."""
    return torch._C._autograd._top_saved_tensors_default_hooks(True) is not None


def function_modes() -> tuple:
    """For each active ``TorchFunctionMode`` its class, or the device that it makes the default."""
    places = range(torch._C._len_torch_function_stack())
    modes = map(torch._C._get_function_stack_at, places)
    return tuple([getattr(mode, "device", type(mode)) for mode in modes])


def extension_path() -> str:
    """The file of torch's compiled module, through which the libraries that it uses are found."""
    return torch._C.__file__


def flatten(tensors: list[Tensor]) -> Tensor:
    """The tensors' entries in one vector. That of a single contiguous tensor is a view."""
    return torch._C._nn.flatten_dense_tensors(tensors)


def unflatten(flat: Tensor, like: list[Tensor]) -> list[Tensor]:
    """Views of a vector, in the shapes of the tensors that `flatten` made it from."""
    return list(torch._C._nn.unflatten_dense_tensors(flat, like))


def copy_each(targets: list[Tensor], sources: list[Tensor]) -> None:
    """``target.copy_(source)`` for each pair, in one call."""
    torch._foreach_copy_(targets, sources)


def add_each(targets: list[Tensor], terms: list[Tensor], factor: float) -> None:
    """``target.add_(term, alpha=factor)`` for each pair, in one call."""
    torch._foreach_add_(targets, terms, alpha=factor)


def clamp_each(targets: list[Tensor], least: list[float]) -> None:
    """``target.clamp_(min=bound)`` for each pair, in one call."""
    torch._foreach_clamp_min_(targets, least)


def fused_adam(tensors: list[list[Tensor]], steps: list[Tensor], **options: float) -> None:
    """Adam's step on contiguous parameters, gradients and two moments, of one device and dtype."""
    kernel: Any = torch._fused_adam_
    kernel(*tensors, [], steps, amsgrad=False, maximize=False, **options)


def accumulate(tensors: Sequence[Tensor], gradients: Sequence[Tensor]) -> None:
    """``torch.autograd.backward`` with the graph kept, in half the time for want of its checks."""
    torch.autograd.graph._engine_run_backward(
        tuple(tensors), tuple(gradients), True, False, (), True, accumulate_grad=True
    )


def given_parameter(distribution: Any) -> Tensor:
    """The probabilities or the logits, whichever a Bernoulli or a categorical was built from."""
    return distribution._param


def under_func() -> bool:
    """Whether the caller is inside a transform of ``torch.func``."""
    return torch._C._are_functorch_transforms_active()


def under_vmap() -> bool:
    """Whether the caller is inside ``torch.vmap``, at any depth."""
    stack = torch._C._functorch.get_interpreter_stack() or ()
    return any(level.key() == torch._C._functorch.TransformType.Vmap for level in stack)


def under_forward_mode() -> bool:
    """Whether the caller is inside ``torch.func.jvp`` or a dual level."""
    return torch.autograd.forward_ad._current_level >= 0


def under_backward() -> bool:
    """Whether the caller was called by a backward pass."""
    return torch._C._current_graph_task_id() != -1


def func_layers(tensor: Tensor) -> list[Tensor]:
    """A tensor as each enclosing transform of ``torch.func`` sees it, ending with the plain one."""
    layers = [tensor]
    while torch._C._functorch.is_functorch_wrapped_tensor(layers[-1]):
        layers.append(torch._C._functorch.get_unwrapped(layers[-1]))
    return layers


def is_differentiated(tensor: Tensor) -> bool:
    """``requires_grad``, for autograd or for any enclosing transform."""
    return tensor.requires_grad or any(layer.requires_grad for layer in func_layers(tensor))


def outside_func() -> AbstractContextManager:
    """A context in which operations on plain tensors give plain tensors."""
    return torch._C._DisableFuncTorch()


def new_leaf(tensor: Tensor) -> Tensor:
    """``tensor.detach().requires_grad_()``, which ``torch.func.vjp`` otherwise refuses."""
    if not under_func():
        return tensor.detach().requires_grad_()
    with torch._functorch.eager_transforms.enable_inplace_requires_grad(True):
        return tensor.detach().requires_grad_()
