"""Starts and stops the watching of each batch of one loader."""

from collections.abc import Hashable, Iterable
from functools import partial
from types import MethodType
from weakref import WeakValueDictionary

from torch import nn
from torchmetrics import MeanMetric, Metric

from lightning_robust_cp import _private_names as private
from .calls import Handlers, Watched
from .compiled import shadows_for
from .focus import Focus, narrow_focus
from .journal import Journal
from .known import Compares, compares_of_class
from .layers import Shadow, has_parameters, is_builtin_layer, is_layer, named_layers, swap_in, wrapping
from .recorder import Recorder
from .recording import Recording

_UNSTARTED: WeakValueDictionary[Hashable, "Watcher"] = WeakValueDictionary()


def _metrics_in(model: nn.Module) -> Iterable[Metric]:
    """Also those in a plain dict or list, which are no submodules. A mean takes values and weights, and no targets."""
    found: list[object] = list(model.modules())
    for value in vars(model).values():
        if type(value) in (dict, list, tuple):
            found += value.values() if type(value) is dict else value
    return {
        id(value): value for value in found if isinstance(value, Metric) and not isinstance(value, MeanMetric)
    }.values()


def _shadows(
    model: nn.Module, tapped: set[nn.Module], opened: set[str], focus: Focus, handlers: Handlers
) -> list[Shadow]:
    shadows = [shadow for seal in focus.seals.values() for shadow in shadows_for(seal)]
    if hasattr(type(model), "log"):
        shadows.append(wrapping(model, "log", handlers.log))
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
        starts_trail = is_layer(module) and name not in opened
        facts = starts_trail, is_builtin_layer(module), module in tapped, module in focus.read
        watched = Watched(name, module, *facts, is_compiled, is_network, focus.seals.get(module))
        handle = partial(handlers.gap, watched, opens, closes) if opens or closes else partial(handlers.module, watched)
        shadows.append(wrapping(module, entry, handle, method))
    return shadows


class Watcher:
    """All callbacks of a model share one, since what they put in place must unwind in reverse order."""

    def __init__(self, model: nn.Module) -> None:
        self.focus: Focus | None = None  # once a batch has shown what matters
        self._model = model
        self._tapped: set[nn.Module] = set()
        self._opened: set[str] = set()
        self._handlers = Handlers()
        self._shadows: dict[bool, list[Shadow]] = {}  # by whether they are narrow
        self._replaced: list[Shadow] | None = None

    @classmethod
    def shared(
        cls, model: nn.Module, loader: int, tapped: Iterable[nn.Module | None], opened: Iterable[str]
    ) -> "Watcher":
        """The watcher for the coming epoch.

        The user has named the outputs of the `tapped` modules. Those of the `opened` ones start no new trail.
        """
        watcher = _UNSTARTED.setdefault((id(model), loader), cls(model))
        watcher._tapped.update(module for module in tapped if module is not None)
        watcher._opened.update(opened)
        return watcher

    def start(self, batch: object, *, is_lazy: bool = False) -> Journal:
        if self._replaced is not None:
            return self._handlers.recorder.journal
        if not self._shadows:
            _UNSTARTED.clear()
        is_narrow = self.focus is not None and self.focus.suits(batch)
        journal = Journal(batch, is_lazy=is_lazy and is_narrow)
        if is_narrow not in self._shadows:
            focus = self.focus if self.focus is not None and is_narrow else Focus()
            self._shadows[is_narrow] = _shadows(self._model, self._tapped, self._opened, focus, self._handlers)
        self._replaced = swap_in(self._shadows[is_narrow])
        self._handlers.recorder = Recorder(journal)
        return journal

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
