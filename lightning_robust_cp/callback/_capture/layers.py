"""Finds a model's modules by name, and hooks into their calls without changing what they compute.

Hooks live for one batch only, so they never reach training or a pickle.
"""

import difflib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import wraps
from types import MethodType

import torch
from torch import nn

from lightning_robust_cp.callback._capture.errors import CaptureError
from lightning_robust_cp.callback._capture.operations import Args, Kwargs
from lightning_robust_cp.predictor._fingerprint import plain_name

ROOT = "forward"  # the name of the LightningModule itself
HEAD_TYPES = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)
# These leave their fused kernels, and give other values, under a hook or a `TorchFunctionMode`.
FAST_PATH_TYPES = (nn.MultiheadAttention, nn.TransformerEncoderLayer, nn.TransformerEncoder)

BeforeCall = Callable[[Args, Kwargs], None]
AfterCall = Callable[[object], None]


def named_layers(model: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """The modules that can be hooked, by the names that users give them."""
    for name, module in model.named_modules():
        if not isinstance(module, torch.jit.ScriptModule):
            yield plain_name(name) or ROOT, module


def find_layer(model: nn.Module, option: str, name: str) -> nn.Module:
    """The module that the user named with `option`."""
    layers = dict(named_layers(model))
    if plain_name(name) not in layers:
        similar = difflib.get_close_matches(name, layers, n=5, cutoff=0.3)
        raise CaptureError(
            f"RobustConformalCallback's `{option}={name!r}` names no layer of the model. Similar names: {similar}."
        )
    return layers[plain_name(name)]


def describe_layer(name: str) -> str:
    """A layer's name in a message."""
    return "the model's `forward`" if name == ROOT else f"'{name}'"


def has_parameters(module: nn.Module) -> bool:
    return next(module.parameters(), None) is not None


def is_layer(module: nn.Module) -> bool:
    """Whether the module applies weights of its own, and is no container of others."""
    if isinstance(module, HEAD_TYPES + FAST_PATH_TYPES):
        return True
    is_leaf = next(module.children(), None) is None
    return is_leaf and has_parameters(module)


def shadow_method(stack: ExitStack, owner: nn.Module, name: str, function: Callable[..., object]) -> None:
    """Until `stack` closes, `function` is that method of this one instance."""
    shadowed = vars(owner).get(name)

    def restore() -> None:
        if shadowed is None:
            vars(owner).pop(name, None)
        else:
            vars(owner)[name] = shadowed

    vars(owner)[name] = MethodType(function, owner)
    stack.callback(restore)


def wrap_method(stack: ExitStack, owner: nn.Module, name: str, before: BeforeCall, after: AfterCall) -> None:
    """Until `stack` closes, pass a method's arguments to `before`, and its result or None to `after`."""
    method = getattr(owner, name)

    @wraps(getattr(type(owner), name))
    def wrapper(instance: nn.Module, *args: object, **kwargs: object) -> object:
        if instance is not owner:  # a deep copy that the step has made
            return getattr(type(instance), name)(instance, *args, **kwargs)
        if torch.compiler.is_dynamo_compiling():
            return method(*args, **kwargs)
        result = None
        before(args, kwargs)
        try:
            result = method(*args, **kwargs)
        finally:
            after(result)
        return result

    shadow_method(stack, owner, name, wrapper)


def hook_module(stack: ExitStack, name: str, module: nn.Module, before: BeforeCall, after: AfterCall) -> None:
    """Until `stack` closes, pass a module's arguments to `before`, and its output or None to `after`."""
    # After `module.compile()`, hooks run within the compiled code.
    if module._compiled_call_impl is not None and name != ROOT:
        wrap_method(stack, module, "_compiled_call_impl", before, after)
        return
    # A hook on a LightningModule would miss `self.forward(x)`, and under DDP it would see the whole step.
    if name == ROOT or isinstance(module, FAST_PATH_TYPES):
        wrap_method(stack, module, "forward", before, after)
        return

    # Compiled code may reach a hooked module in a later batch, and must not take the trace into its graph.
    def pre_hook(_: nn.Module, args: Args, kwargs: Kwargs) -> None:
        if not torch.compiler.is_dynamo_compiling():
            before(args, kwargs)

    def hook(_: nn.Module, args: Args, output: object) -> None:
        if not torch.compiler.is_dynamo_compiling():
            after(output)

    stack.enter_context(module.register_forward_pre_hook(pre_hook, with_kwargs=True))
    stack.enter_context(module.register_forward_hook(hook, always_call=True))
