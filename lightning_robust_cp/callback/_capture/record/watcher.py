"""Starts and stops the recording of each batch of one loader, and sees the calls of the model's modules."""

from collections.abc import Hashable, Iterable
from functools import partial
from types import MethodType
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from torch import nn
from torchmetrics import MeanMetric, Metric

from lightning_robust_cp import _private_names as private
from ..containers import tensors_in
from .compiled import Seal, shadows_for, unseal
from .focus import Focus, narrow_focus
from .functions import Args, Kwargs
from .graph import Call
from .known import Compares, compares_of_class, comparison_by_module
from .layers import HEAD_TYPES, Shadow, has_parameters, is_builtin_layer, is_layer, named_layers, swap_in, wrapping
from .recorder import Recorder
from .recording import Recording

_UNSTARTED: WeakValueDictionary[Hashable, "Watcher"] = WeakValueDictionary()


class _Watched(NamedTuple):
    """A module, and what holds for all its calls."""

    name: str
    module: nn.Module
    is_layer: bool
    is_builtin: bool
    is_tapped: bool  # the user has named its output
    is_read: bool
    is_compiled: bool
    is_compiled_if_outermost: bool
    seal: Seal | None


def _begin(recording: Recording, watched: _Watched, args: Args, kwargs: Kwargs) -> Call:
    module = watched.module
    call = recording.begin(watched.name, module, is_layer=watched.is_layer, is_read=watched.is_read)
    call.modes = private.count_function_modes()
    call.is_compiled = watched.is_compiled or (watched.is_compiled_if_outermost and not call.around)
    if call.is_compiled:
        call.arguments = {keys: recording.lineage.node_of(tensor) for keys, tensor in tensors_in((args, kwargs))}
    if isinstance(module, HEAD_TYPES) or watched.is_tapped:
        call.is_in_subgraph = any(outer.is_compiled for outer in call.around) and private.is_in_subgraph()
    if watched.is_layer:
        recording.read_inputs(call, [tensor for _, tensor in tensors_in([*args, *kwargs.values()])], module)
    elif isinstance(module, private.Loss) and not type(module).__module__.startswith("torch.nn"):
        recording.add_comparison(comparison_by_module(module, args, kwargs))
    return call


class _Handlers:
    """What stands in for the methods of modules while a batch runs."""

    recorder: Recorder
    is_in_gap = False

    def unrecorded(self, method: Any, args: Args, kwargs: Kwargs) -> object:
        self.recorder.pause()
        try:
            return method(*args, **kwargs)
        finally:
            self.recorder.resume()

    def metric(self, metric: Metric, is_known: bool, method: Any, args: Args, kwargs: Kwargs) -> object:
        if not self.recorder.pauses:
            self.recorder.note(self.recorder.recording.add_comparison, comparison_by_module(metric, args, kwargs))
        return self.unrecorded(method, args, kwargs) if is_known else method(*args, **kwargs)

    def close_gap(self, *, is_expected: bool = True) -> None:
        if self.is_in_gap:
            self.is_in_gap = False
            self.recorder.force_eager()
            self.recorder.resume()
            if not is_expected:
                self.recorder.recording.error = RuntimeError("the model ran other layers than in the first batch")

    def gap(self, watched: _Watched, opens: bool, closes: bool, method: Any, args: Args, kwargs: Kwargs) -> object:
        recorder = self.recorder
        if opens and recorder.pauses:
            return method(*args, **kwargs)
        if opens:
            self.is_in_gap = True
            recorder.pause()
            recorder.allow_compiled()
        output = method(*args, **kwargs)
        if closes and self.is_in_gap:  # all of the gap counts as one layer
            self.close_gap()
            call = recorder.recording.begin(watched.name, watched.module, is_read=True)
            recorder.note(recorder.recording.start_trails, call, [tensor for _, tensor in tensors_in(output)])
        return output

    def _sealed(self, seal: Seal, method: Any, args: Args, kwargs: Kwargs) -> object:
        self.recorder.allow_compiled()
        try:
            output = self.unrecorded(method, args, kwargs)
        finally:
            self.recorder.force_eager()
        try:
            unseal(seal, dict(tensors_in((args, kwargs))), output, self.recorder)
        except Exception as error:
            self.recorder.recording.error = error
        return output

    def module(self, watched: _Watched, method: Any, args: Args, kwargs: Kwargs) -> object:
        recorder = self.recorder
        recording = recorder.recording
        self.close_gap()
        is_hidden = recorder.pauses > 0
        call = None if is_hidden and not watched.is_tapped else recorder.note(_begin, recording, watched, args, kwargs)
        if call is None:
            return method(*args, **kwargs)
        call.is_read |= is_hidden
        recording.open.append(call)
        try:
            if watched.seal is not None:
                output = self._sealed(watched.seal, method, args, kwargs)
            elif watched.is_builtin:
                output = self.unrecorded(method, args, kwargs)
            else:
                output = method(*args, **kwargs)
        finally:
            recording.open.pop()
            self.close_gap(is_expected=False)
        recorder.note(recording.end, call, dict(tensors_in(output)), for_good=watched.is_tapped or not call.around)
        return output


def _metrics_in(model: nn.Module) -> Iterable[Metric]:
    """Also those in a plain dict or list, which are no submodules. A mean takes values and weights, and no targets."""
    found: list[object] = list(model.modules())
    for value in vars(model).values():
        if type(value) in (dict, list, tuple):
            found += value.values() if type(value) is dict else value
    return {
        id(value): value for value in found if isinstance(value, Metric) and not isinstance(value, MeanMetric)
    }.values()


def _shadows(model: nn.Module, tapped: set[nn.Module], focus: Focus, handlers: _Handlers) -> list[Shadow]:
    shadows = [shadow for seal in focus.seals.values() for shadow in shadows_for(seal)]
    if hasattr(type(model), "log"):  # its many small operations are not worth recording
        shadows.append(wrapping(model, "log", handlers.unrecorded))
    for metric in _metrics_in(model):
        # `forward` calls `update`, and then computes a value that is not worth recording.
        is_known = compares_of_class(type(metric)) is not Compares.UNKNOWN
        names = ("update", "forward") if is_known else ("update",)
        shadows += [wrapping(metric, name, partial(handlers.metric, metric, is_known)) for name in names]
    compiler = private.step_compiler(model)
    for name, module in named_layers(model):
        entry = private.entry_method(module)
        is_compiled = private.is_compiled(module) and module is not model
        method = None
        if compiler is not None and module in focus.compiled_apart and not is_compiled and entry not in vars(module):
            method = MethodType(compiler(type(module).forward), module)  # the step around it runs eagerly
        opens, closes = module in focus.gap_starts, module in focus.gap_ends
        if isinstance(module, Metric) or (module in focus.unwatched and not (opens or closes)):
            shadows += [] if method is None else [(module, entry, method)]
            continue
        is_network = compiler is not None and has_parameters(module) and not is_layer(module)
        facts = is_layer(module), is_builtin_layer(module), module in tapped, module in focus.read
        watched = _Watched(name, module, *facts, is_compiled, is_network, focus.seals.get(module))
        handle = partial(handlers.gap, watched, opens, closes) if opens or closes else partial(handlers.module, watched)
        shadows.append(wrapping(module, entry, handle, method))
    return shadows


class Watcher:
    """All callbacks of a model share one, since what they put in place must unwind in reverse order."""

    def __init__(self, model: nn.Module) -> None:
        self.focus: Focus | None = None  # once a batch has shown what matters
        self._model = model
        self._tapped: set[nn.Module] = set()
        self._handlers = _Handlers()
        self._shadows: dict[bool, list[Shadow]] = {}  # by whether they are narrow
        self._replaced: list[Shadow] | None = None

    @classmethod
    def shared(cls, model: nn.Module, loader: int, tapped: Iterable[nn.Module | None]) -> "Watcher":
        """The watcher for the coming epoch. `tapped` are the modules whose outputs the user has named."""
        watcher = _UNSTARTED.setdefault((id(model), loader), cls(model))
        watcher._tapped.update(module for module in tapped if module is not None)
        return watcher

    def start(self, batch: object) -> Recording:
        if self._replaced is not None:
            return self._handlers.recorder.recording
        if not self._shadows:
            _UNSTARTED.clear()
        recording = Recording(batch)
        shapes = [entry.shape for entry in recording.entries]
        is_narrow = self.focus is not None and self.focus.only_shapes in (None, shapes)
        if is_narrow not in self._shadows:
            focus = self.focus if self.focus is not None and is_narrow else Focus()
            self._shadows[is_narrow] = _shadows(self._model, self._tapped, focus, self._handlers)
        self._replaced = swap_in(self._shadows[is_narrow])
        self._handlers.recorder = Recorder(recording)
        return recording

    def stop(self) -> None:
        """The first callback to finish a batch does that for all."""
        if self._replaced is None:
            return
        self._handlers.close_gap(is_expected=False)
        self._handlers.recorder.close()
        del self._handlers.recorder
        swap_in(self._replaced)
        self._replaced = None

    def narrow(self, recording: Recording) -> Focus:
        """From now on, record no more than this batch has shown to matter."""
        self.focus = self.focus or narrow_focus(recording, self._tapped)
        return self.focus
