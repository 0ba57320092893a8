"""Watches one forward pass to learn which layers' outputs no further layer reads: the candidates for the head."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary
from torchmetrics import Metric

from lightning_robust_cp._core.fingerprint import plain_name

ROOT = "forward"
CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
HEADS = (nn.Linear, *CONVOLUTIONS)


def named_layers(model: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """The modules that can be watched. The model's own `forward` goes by that name."""
    for name, module in model.named_modules():
        if not isinstance(module, torch.jit.ScriptModule | Metric):
            yield plain_name(name) or ROOT, module


def spoken(name: str) -> str:
    """A layer's name in a message."""
    return "the model's `forward`" if name == ROOT else f"'{name}'"


def tensors_in(value: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Tensor]]:
    """The tensors in nested outputs, each with the keys that lead to it."""
    if isinstance(value, Tensor):
        yield path, value
    elif isinstance(value, tuple | list):
        for number, entry in enumerate(value):
            yield from tensors_in(entry, (*path, number))
    elif isinstance(value, Mapping):
        for key, entry in value.items():
            yield from tensors_in(entry, (*path, key))
    elif isinstance(logits := getattr(value, "logits", None), Tensor):
        yield (*path, "logits"), logits


def watch(
    stack: ExitStack,
    name: str,
    module: nn.Module,
    before: Callable[[Any], None] | None = None,
    after: Callable[[Any], None] | None = None,
) -> None:
    """Until `stack` closes, pass the module's inputs to `before` and its output to `after`."""
    if name != ROOT:
        if before is not None:
            stack.enter_context(module.register_forward_pre_hook(lambda _, *inputs: before(inputs), with_kwargs=True))
        if after is not None:
            stack.enter_context(module.register_forward_hook(lambda _, __, output: after(output)))
        return
    # A hook on a LightningModule would miss `self.forward(x)`, and under DDP it would see the whole step.
    own, forward = vars(module).get("forward"), module.forward

    def watched(*args: Any, **kwargs: Any) -> Any:
        if before is not None:
            before((args, kwargs))
        output = forward(*args, **kwargs)
        if after is not None:
            after(output)
        return output

    vars(module)["forward"] = watched
    stack.callback(lambda: vars(module).pop("forward") if own is None else vars(module).update(forward=own))


@dataclass(eq=False)
class Call:
    """One call of a module. `around` lists the calls that enclose it, outermost first."""

    name: str
    module: nn.Module
    around: tuple["Call", ...]
    input: Tensor | None = None
    output: Any = None
    reweighted: bool = False  # the step itself applied further parameters to its output


def _is_layer(module: nn.Module) -> bool:
    leaf = next(module.children(), None) is None
    return isinstance(module, HEADS) or (leaf and next(module.parameters(), None) is not None)


def copied(value: Tensor) -> Tensor:
    """Safe from later in-place changes, unless it is a feature map, which would be costly to copy."""
    return value.detach().clone() if value.ndim <= 3 else value.detach()


class Trace(TorchFunctionMode):
    """Follows each layer's output through the tensor operations of one batch."""

    def __init__(self, model: nn.Module, stack: ExitStack) -> None:
        super().__init__()
        self.unread: list[Call] = []
        self._open: list[Call] = []
        self._origins = WeakIdKeyDictionary()
        for name, module in named_layers(model):
            watch(stack, name, module, partial(self._enter, name, module), self._leave)
        stack.enter_context(self)

    def origins(self, value: Any) -> frozenset[Call]:
        """The last layers that `value` passed through."""
        return frozenset().union(*(self._origins.get(tensor, ()) for _, tensor in tensors_in(value)))

    def _enter(self, name: str, module: nn.Module, inputs: Any) -> None:
        call = Call(name, module, tuple(self._open))
        self._open.append(call)
        if _is_layer(module):
            for read in self.origins(inputs).intersection(self.unread):
                self.unread.remove(read)
                read.around, read.input, read.output = (), None, None  # or all activations would stay alive
            call.input = next((copied(tensor) for _, tensor in tensors_in(inputs)), None)

    def _leave(self, output: Any) -> None:
        call = self._open.pop()
        call.output = output
        if _is_layer(call.module):
            self.unread.append(call)
            for _, tensor in tensors_in(output):
                self._origins[tensor] = frozenset([call])
        if not self._open:  # the step is about to get these tensors, and may change them in place
            inside = {outer for inner in self.unread if call in inner.around for outer in (*inner.around, inner)}
            for done in {call, *inside}:
                done.output = {path: tensor.detach().clone() for path, tensor in tensors_in(done.output)}

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        operands = [tensor for _, tensor in tensors_in((args, kwargs))]
        if origins := self.origins(operands):
            weights = (tensor if tensor._base is None else tensor._base for tensor in operands)
            if not self._open and any(isinstance(tensor, nn.Parameter) for tensor in weights):
                for call in self.origins([tensor for tensor in operands if tensor.ndim > 1]):
                    call.reweighted = True
            for _, tensor in tensors_in(args[0] if func is Tensor.__setitem__ else result):
                self._origins[tensor] = origins
        return result
