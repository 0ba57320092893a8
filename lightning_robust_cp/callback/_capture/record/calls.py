"""Sees each call of a module or a metric, and notes it in the journal."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor, nn
from torchmetrics import Metric

from lightning_robust_cp import _private_names as private
from ..containers import Keys, tensors_in
from .compiled import Seal, unseal
from .functions import Args, Kwargs
from .graph import next_serial
from .known import comparison_by_module
from .layers import HEAD_TYPES
from .recorder import Recorder
from .recording import Recording
from .trails import end_call, read_inputs, start_trails

Method = Callable[..., Any]


class Watched(NamedTuple):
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

    def begin(self, recording: Recording, args: Args, kwargs: Kwargs, is_hidden: bool) -> None:
        module = self.module
        call = recording.begin(self.name, module, is_layer=self.is_layer, is_read=self.is_read or is_hidden)
        recording.open.append(call)
        call.modes = private.count_function_modes()
        call.is_compiled = self.is_compiled or (self.is_compiled_if_outermost and not call.around)
        if call.is_compiled:
            call.arguments = {keys: recording.lineage.node_of(tensor) for keys, tensor in tensors_in((args, kwargs))}
        if isinstance(module, HEAD_TYPES) or self.is_tapped:
            call.is_in_subgraph = any(outer.is_compiled for outer in call.around) and private.is_in_subgraph()
        if self.is_layer:
            read_inputs(recording, call, [tensor for _, tensor in tensors_in([*args, *kwargs.values()])], module)
        elif _is_own_loss(module):
            _add_judge(recording, module, args, kwargs)


def _is_own_loss(module: nn.Module) -> bool:
    return isinstance(module, private.Loss) and not type(module).__module__.startswith("torch.nn")


def _add_judge(recording: Recording, judge: nn.Module, args: Args, kwargs: Kwargs) -> None:
    recording.add_comparison(comparison_by_module(judge, args, kwargs))


def _end_judge(recording: Recording, judge: nn.Module) -> None:
    for found in recording.comparisons:
        if found.name == type(judge).__name__:
            found.end = found.end or next_serial()


def _add_returned(recording: Recording, results: dict[Keys, Tensor]) -> None:
    recording.open[-1].results = {keys: recording.lineage.node_of(tensor) for keys, tensor in results.items()}


def _add_gap(recording: Recording, name: str, last: nn.Module, outputs: dict[Keys, Tensor]) -> None:
    """All of a gap counts as one layer."""
    start_trails(recording, recording.begin(name, last, is_read=True), outputs.values())


def _run_sealed(recorder: Recorder, seal: Seal, method: Method, args: Args, kwargs: Kwargs) -> object:
    recording = recorder.journal.catch_up()
    recorder.allow_compiled()
    try:
        output = recorder.unrecorded(method, args, kwargs)
    finally:
        recorder.force_eager()
    calls = list(recording.open)
    try:
        unseal(seal, dict(tensors_in((args, kwargs))), output, recorder)
    except Exception as error:
        recording.error, recording.open = error, calls
    recorder.repeated = None
    return output


class Handlers:
    """What stands in for the methods of modules while a batch runs."""

    recorder: Recorder
    is_in_gap = False

    def log(self, method: Method, args: Args, kwargs: Kwargs) -> object:
        """Its many small operations are not worth recording."""
        given = dict(zip(("name", "value"), args, strict=False), **kwargs)
        if "loss" in str(given.get("name")).lower() and isinstance(given.get("value"), Tensor):
            self.recorder.journal.logged_losses.append(given["value"])
        return self.recorder.unrecorded(method, args, kwargs)

    def metric(self, metric: Metric, is_known: bool, method: Method, args: Args, kwargs: Kwargs) -> object:
        if not self.recorder.pauses:
            self.recorder.journal.note(_add_judge, metric, args, kwargs)
        if is_known:
            return self.recorder.unrecorded(method, args, kwargs)
        result = method(*args, **kwargs)
        self.recorder.journal.note(_end_judge, metric)
        return result

    def close_gap(self, *, is_expected: bool = True) -> None:
        if self.is_in_gap:
            self.is_in_gap = False
            self.recorder.force_eager()
            self.recorder.resume()
            if not is_expected:
                self.recorder.journal.catch_up().error = RuntimeError(
                    "the model ran other layers than in the first batch"
                )

    def gap(self, watched: Watched, opens: bool, closes: bool, method: Method, args: Args, kwargs: Kwargs) -> object:
        if opens and self.recorder.pauses:
            return method(*args, **kwargs)
        if opens:
            self.is_in_gap = True
            self.recorder.pause()
            self.recorder.allow_compiled()
        output = method(*args, **kwargs)
        if closes and self.is_in_gap:
            self.close_gap()
            self.recorder.journal.note(_add_gap, watched.name, watched.module, dict(tensors_in(output)))
        return output

    def module(self, watched: Watched, method: Method, args: Args, kwargs: Kwargs) -> object:
        self.close_gap()
        recorder = self.recorder
        if recorder.pauses and not watched.is_tapped:
            return method(*args, **kwargs)
        recorder.journal.note(watched.begin, args, kwargs, recorder.pauses > 0)
        output = None
        try:
            if watched.seal is not None:
                output = _run_sealed(recorder, watched.seal, method, args, kwargs)
            else:
                output = recorder.unrecorded(method, args, kwargs) if watched.is_builtin else method(*args, **kwargs)
        finally:
            self.close_gap(is_expected=False)
            if watched.is_compiled or watched.is_compiled_if_outermost:
                recorder.journal.note(_add_returned, dict(tensors_in(output, any_object=True)))
            if _is_own_loss(watched.module):
                recorder.journal.note(_end_judge, watched.module)
            recorder.journal.note(end_call, dict(tensors_in(output)), watched.is_tapped)
        return output
