"""Which parts of a model a trace looks at."""

from collections.abc import Collection

from torch import nn
from torchmetrics import Metric

from lightning_robust_cp.callback._capture.compiled import Seal, find_seals, step_compiler
from lightning_robust_cp.callback._capture.layers import FAST_PATH_TYPES, has_parameters, is_layer, named_layers
from lightning_robust_cp.callback._capture.lineage import Call, Node, ancestry
from lightning_robust_cp.callback._capture.losses import LossCall


def _metrics_in(model: nn.Module) -> list[Metric]:
    """Also those in a plain dict or list, which are no submodules."""
    found: list[object] = list(model.modules())
    for value in vars(model).values():
        if type(value) is dict:
            found += value.values()
        elif type(value) in (list, tuple):
            found += value
    return list({id(value): value for value in found if isinstance(value, Metric)}.values())


def _calls_behind(ends: list[Node]) -> set[Call]:
    """The calls around the operations that made `ends` from the layers' outputs and the batch."""
    operations = [node.operation for end in ends for node in ancestry(end)]
    return {call for operation in operations if operation is not None for call in operation.around}


def _busy_calls(heads: list[Call], losses: list[LossCall], outputs: list[Node]) -> set[Call]:
    """The calls in which more happens to the predictions or the targets than that a head makes them."""
    ends = [end for end in outputs if not end.layers.isdisjoint(heads)]
    ends += [traced.node for loss in losses for traced in (loss.preds, loss.target)]
    other_layers = {layer for end in ends for layer in end.layers}.difference(heads)
    busy = _calls_behind(ends)
    busy.update(call for loss in losses for call in loss.around)
    busy.update(call for layer in other_layers for call in layer.around)
    return busy


class Scope:
    """Which modules of a model to hook, and which of them to look into.

    At first it takes in everything. Once a batch has shown where the predictions are made, `narrow` leaves out the
    body of the model, which then runs as if nothing were watching.

    Attributes:
        seals: The modules that run compiled, once it is narrow.
        slows_compiled_code: Whether it keeps other compiled code eager.
    """

    def __init__(self, model: nn.Module, tapped: Collection[nn.Module]) -> None:
        self.model = model
        self.tapped = set(tapped)  # the modules whose outputs the user has named
        self.metrics = _metrics_in(model)
        fused = [module for module in model.modules() if isinstance(module, FAST_PATH_TYPES)]
        inside_fused = {inner for module in fused for inner in module.modules() if inner is not module}
        self.hooked = {
            module: name
            for name, module in named_layers(model)
            if module in self.tapped or isinstance(module, FAST_PATH_TYPES) or module not in inside_fused
        }
        self.entered = set(self.hooked)
        self.seals: dict[nn.Module, Seal] = {}
        self.slows_compiled_code = False
        self.is_narrow = False

    def narrow(self, calls: list[Call], heads: list[Call], losses: list[LossCall]) -> None:
        """Look only into those `calls` of a batch in which predictions are made, changed or judged."""
        outputs = [traced.node for head in heads for model in head.around[:1] for traced in model.outputs.values()]
        ends = outputs + [traced.node for loss in losses for traced in (loss.preds, loss.target)]
        wanted = _calls_behind(ends).union(heads)
        wanted.update(call for loss in losses for call in loss.around)
        wanted.update(layer for end in ends for layer in end.layers)
        self.entered = {outer.module for call in wanted for outer in (*call.around, call) if outer.module is not None}
        self.entered |= {module for module in self.hooked if not has_parameters(module)}
        reached = {call.module for call in calls if all(outer.module in self.entered for outer in call.around)}
        skipped = [module for module in reached if module is not None and module not in self.entered]
        unreached = {inner for module in skipped for inner in module.modules()} - reached - self.tapped
        self.hooked = {module: name for module, name in self.hooked.items() if module not in unreached}
        self._seal(calls, _busy_calls(heads, losses, outputs))
        self.is_narrow = True

    def _seal(self, calls: list[Call], busy: set[Call]) -> None:
        seals = find_seals(calls, busy, self.entered, self.tapped)
        self.seals = {module: seal for module, seal in seals.items() if module in self.hooked}
        hidden = {inner for seal in self.seals.values() for inner in seal.hidden}
        self.hooked = {module: name for module, name in self.hooked.items() if module not in hidden}
        for module, seal in self.seals.items():
            self.entered.update(alias for _, alias in seal.aliases)
            if not seal.heads and not is_layer(module):  # it then counts as one layer
                self.entered.discard(module)
        compiled = {call.module for call in calls if call.is_compiled}
        is_whole_step_eager = step_compiler(self.model) is not None and not self.seals
        self.slows_compiled_code = is_whole_step_eager or bool(compiled - hidden - self.seals.keys())
