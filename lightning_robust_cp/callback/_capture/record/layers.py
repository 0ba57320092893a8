"""Finds a model's modules by name, and stands in for their methods without changing what they compute."""

import difflib
from collections.abc import Callable, Iterator
from functools import wraps
from types import MethodType
from typing import Any

import torch
from torch import nn

from lightning_robust_cp._private_names import Convolution
from lightning_robust_cp.predictor._fingerprint import plain_name
from ..errors import CaptureError
from .graph import Call

ROOT = "forward"  # the name of the LightningModule itself
HEAD_TYPES = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)
# These leave their fused kernels, and give other values, under a `TorchFunctionMode`.
FAST_PATH_TYPES = (nn.MultiheadAttention, nn.TransformerEncoderLayer, nn.TransformerEncoder)
# A module, and the name and value of an attribute that it has during one batch only, so never in training or a pickle.
Shadow = tuple[nn.Module, str, object]


def named_layers(model: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """The modules that can be watched, by the names that users give them."""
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
    return "the model's `forward`" if name == ROOT else f"'{name}'"


def has_parameters(module: nn.Module) -> bool:
    return next(module.parameters(), None) is not None


def is_layer(module: nn.Module) -> bool:
    """Whether the module applies weights of its own, and is no container of others."""
    is_leaf = next(module.children(), None) is None
    return isinstance(module, HEAD_TYPES + FAST_PATH_TYPES) or (is_leaf and has_parameters(module))


def is_builtin_layer(module: nn.Module) -> bool:
    """Such a layer is not looked into. A user's own is, because it may call a loss."""
    is_torchs = isinstance(module, HEAD_TYPES + FAST_PATH_TYPES) or type(module).__module__.startswith("torch.nn")
    return is_torchs and is_layer(module)


def column_dim(head: Call) -> int:
    """The dimension along which a layer puts out its classes or quantities."""
    return 1 if isinstance(head.module, Convolution) else -1


def wrapping(owner: nn.Module, name: str, handle: Callable[..., object], method: Any = None) -> Shadow:
    """A shadow that hands the method, or its replacement `method`, to `handle`, with the arguments of each call."""
    method = method or getattr(owner, name)

    @wraps(getattr(type(owner), name))
    def wrapper(instance: nn.Module, *args: object, **kwargs: object) -> object:
        if instance is not owner:  # a deep copy that the step has made
            return getattr(type(instance), name)(instance, *args, **kwargs)
        if torch.compiler.is_dynamo_compiling():  # compiled code must not take the recording into its graph
            return method(*args, **kwargs)
        return handle(method, args, kwargs)

    return owner, name, MethodType(wrapper, owner)


def swap_in(shadows: list[Shadow]) -> list[Shadow]:
    """Set the attributes, or remove those whose value is None. Swapping in the result undoes that."""
    replaced = [(owner, name, vars(owner).get(name)) for owner, name, _ in shadows]
    for owner, name, value in shadows:
        if value is None:
            vars(owner).pop(name, None)
        else:
            vars(owner)[name] = value
    return replaced
