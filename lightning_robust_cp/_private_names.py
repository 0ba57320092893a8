"""The private names of torch and Lightning that the package needs. `tests/test_private_names.py` checks each."""

import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import nn

# What compiling, activation checkpointing and FSDP put into the name of a module that they wrap.
WRAPPER_NAMES = ("_orig_mod", "_checkpoint_wrapped_module", "_fsdp_wrapped_module")
# What these files run becomes a graph within a compiled graph, and that can hand no tensor out by a side effect.
SUBGRAPH_SOURCES = ("torch/utils/checkpoint.py", "torch/autograd/function.py", "torch/_higher_order_ops/")

without_torch_function = torch._C.DisableTorchFunction
count_function_modes = torch._C._len_torch_function_stack
innermost_function_mode = torch.overrides._get_current_function_mode
Loss = nn.modules.loss._Loss
Convolution = nn.modules.conv._ConvNd


def with_dropped_arguments(func: Callable[..., Any], kwargs: dict[str, Any]) -> dict[str, Any]:
    """For a `__torch_function__` to call, since `l1_loss` hands it no `weight` (pytorch pull request 193003).

    Without it the user's loss would change. It is still among the variables of the call that handed over.
    """
    if func is not nn.functional.l1_loss:
        return kwargs
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()) if frame.f_code is func.__code__)
    weight = next((frame.f_locals.get("weight") for frame in frames), None)
    return kwargs if weight is None else {**kwargs, "weight": weight}


def has_loaded_compiler() -> bool:
    """If not, nothing is compiled. Loading it takes seconds."""
    return "torch._dynamo" in sys.modules


def entry_method(module: nn.Module) -> str:
    """The name of the outermost method of a module's call that is not compiled code."""
    return "forward" if module._compiled_call_impl is None else "_compiled_call_impl"


def is_compiled(module: nn.Module) -> bool:
    """By `torch.compile(module)`, by `module.compile()`, or by compiling its `forward`."""
    return module._compiled_call_impl is not None or hasattr(module.forward, "_torchdynamo_orig_callable")


def is_in_subgraph() -> bool:
    """Whether the caller runs within activation checkpointing or the like."""
    files = [Path(frame.f_code.co_filename).as_posix() for frame, _ in traceback.walk_stack(None)]
    return any(source in file for file in files for source in SUBGRAPH_SOURCES)


def step_compiler(model: nn.Module) -> Callable[[Any], Any] | None:
    """What Lightning has compiled the steps with, after `torch.compile(lightning_module)`."""
    context = getattr(model, "_compiler_ctx", None)
    return None if context is None else context["dynamo_ctx"]


def loader_mode(trainer: Any) -> str:
    """How the running validation or test loop combines its loaders."""
    return trainer._evaluation_loop._combined_loader._mode


def logged_step(trainer: Any) -> int:
    """The step at which `self.log` records, which is one behind `trainer.global_step` during `fit`."""
    return trainer.fit_loop.epoch_loop._batches_that_stepped
