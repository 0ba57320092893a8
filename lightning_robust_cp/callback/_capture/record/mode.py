"""Switches the watching of torch's functions on and off. Compiled code runs eagerly while it is on."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import torch
from torch.overrides import TorchFunctionMode

from lightning_robust_cp import _private_names as private
from .functions import Args, Kwargs


class PausableMode(TorchFunctionMode):
    """It is on from when it is made until it is closed."""

    def __init__(self) -> None:
        super().__init__()
        self.pauses = 0
        self._eager_stance: AbstractContextManager[None] = nullcontext()
        if private.has_loaded_compiler():
            self._eager_stance = torch.compiler.set_stance("force_eager")  # which holds from now on
        self._has_left_stack = False
        self.__enter__()

    def pause(self) -> None:
        """Leave torch's stack of modes, which costs time and turns off the fused kernels of `torch.nn`."""
        self.pauses += 1
        if self.pauses == 1 and private.innermost_function_mode() is self:
            self.__exit__(None, None, None)
            self._has_left_stack = True

    def resume(self) -> None:
        self.pauses -= 1
        if self.pauses == 0 and self._has_left_stack:
            self.__enter__()
            self._has_left_stack = False

    def unrecorded(self, method: Callable[..., object], args: Args, kwargs: Kwargs) -> object:
        self.pause()
        try:
            return method(*args, **kwargs)
        finally:
            self.resume()

    def force_eager(self) -> None:
        self._eager_stance.__enter__()

    def allow_compiled(self) -> None:
        """Give the user's own stance back."""
        self._eager_stance.__exit__(None, None, None)

    def close(self) -> None:
        self.allow_compiled()
        if not self._has_left_stack:
            self.__exit__(None, None, None)
