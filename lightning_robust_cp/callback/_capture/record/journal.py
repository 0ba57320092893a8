"""Takes the notes of one batch, and builds its recording from them only if that is needed."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from lightning_robust_cp._private_names import without_torch_function
from ..containers import tensors_in
from .recording import Recording

Work = Callable[..., Any]  # it takes the recording first

_MOST_WAITING = 32  # notes keep their tensors alive
_PLAIN = (int, float, bool, str, type(None), torch.dtype, torch.device, torch.Size)


class _CannotWait(Exception):
    """An argument may have changed by the end of the step."""


class Journal:
    """A lazy journal lets its notes wait, and draws an `outline` of them: equal outlines give equal graphs.

    Nothing that it does is recorded, and none of its errors reaches the step.
    """

    def __init__(self, batch: object, *, is_lazy: bool = False) -> None:
        self.outline: list[object] | None = [] if is_lazy else None  # None once the recording has been built
        self.tensors: dict[int, tuple[int, Tensor]] = {}  # those of the outline by their `id`, each with its number
        self.has_operations = False
        self.logged_losses: list[Tensor] = []
        self._waiting: list[tuple[Work, tuple[object, ...]]] = []
        self._recording: Recording | None = None
        self.note(Recording.add_entries, tuple(tensors_in(batch, any_object=True)))

    def catch_up(self) -> Recording:
        """The recording so far. From now on no note waits."""
        if self._recording is None:
            self._recording = Recording(self.logged_losses)
            self.outline = None
            for work, args in self._waiting:
                self.run(work, *args)
        return self._recording

    def run(self, work: Work, *args: object) -> Any:
        """Do the work now."""
        recording = self.catch_up()
        try:
            with without_torch_function():
                return work(recording, *args)
        except Exception as error:
            recording.error = recording.error or error
            return None

    def note(self, work: Work, *args: object) -> None:
        """Do the work now, or when the recording is asked for."""
        if self.outline is not None and len(self.outline) < _MOST_WAITING:
            with suppress(_CannotWait), without_torch_function():
                self.outline.append((work, self._outlined(args)))
                self._waiting.append((work, args))
                return
        self.run(work, *args)

    def has_outlined(self, arguments: Iterable[object]) -> bool:
        return all(id(part) in self.tensors for part in arguments if isinstance(part, Tensor))

    def _outlined(self, value: Any) -> object:
        if type(value) is Tensor and not value.is_nested:
            return self.tensors.setdefault(id(value), (len(self.tensors), value))[0], value.shape, value.dtype
        if type(value) is tuple:
            return [part if type(part) in _PLAIN else self._outlined(part) for part in value]
        if type(value) is dict:
            return list(value), self._outlined(tuple(value.values()))
        if not callable(value):
            raise _CannotWait
        return value
