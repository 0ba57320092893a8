"""Takes predictions and embeddings from the forward pass that a step makes anyway.

Hooks live for one batch only, so they never reach training, a copy of the model, or a pickle.
"""

import difflib
import sys
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Literal
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from lightning_robust_cp._core.fingerprint import plain_name
from lightning_robust_cp._core.rows import is_flat
from lightning_robust_cp.callback._batch import entry, returned_preds
from lightning_robust_cp.callback._head import CaptureError, class_dim_of, find_head, single_head
from lightning_robust_cp.callback._trace import (
    HEADS,
    Call,
    Trace,
    copied,
    named_layers,
    spoken,
    tensors_in,
    watch,
)

# Whether embeddings must be found in the layers, may be, or are to be taken only if the step returns them.
Wanted = Literal["needed", "optional", "from_step"]
_OUTPUT_KEYS = ((), ("preds",), ("logits",), ("out",), ("embeddings",), ("pooler_output",))
# Lightning ends a batch for its callbacks in the order in which it began it, but watchers must unwind in reverse.
# So all captures of a model share one stack, and the first to stop closes it.
_OPEN: WeakKeyDictionary[nn.Module, ExitStack] = WeakKeyDictionary()


def find_layer(model: nn.Module, option: str, name: str) -> nn.Module:
    layers = dict(named_layers(model))
    if plain_name(name) not in layers:
        similar = difflib.get_close_matches(name, layers, n=5, cutoff=0.3)
        raise CaptureError(f"`{option}={name!r}` names no layer of the model. Similar names: {similar}.")
    return layers[plain_name(name)]


@dataclass(eq=False)
class _Tap:
    """A module's input, or the tensor at `path` in its output. Without a path, the one that is plainly meant."""

    name: str
    module: nn.Module
    side: Literal["input", "output"]
    path: tuple[Any, ...] | None = None
    seen: list[dict[tuple[Any, ...], Tensor]] = field(default_factory=list)

    def __str__(self) -> str:
        return f"the {self.side} of {spoken(self.name)}"

    def attach(self, stack: ExitStack) -> None:
        if self.side == "input":
            watch(
                stack,
                self.name,
                self.module,
                before=lambda inputs: self.seen.append({(): copied(next(tensors_in(inputs))[1])}),
            )
        else:
            watch(stack, self.name, self.module, after=self._keep)

    def _keep(self, output: Any) -> None:
        tensors = {path: tensor for path, tensor in tensors_in(output) if self.path in (None, path)}
        self.seen.append({path: tensor.detach().clone() for path, tensor in tensors.items()})

    def take(self) -> Tensor:
        seen, self.seen = self.seen, []
        if len(seen) != 1:
            raise CaptureError.asking(f"expected {self} once in each batch, but saw it {len(seen)} times")
        paths = list(seen[0]) if len(seen[0]) == 1 else [path for path in _OUTPUT_KEYS if path in seen[0]]
        if not paths:
            raise CaptureError.asking(f"found {len(seen[0])} tensors in {self} and cannot tell which to take")
        return seen[0][paths[0]]


def _pooled(embeddings: Tensor, preds: Tensor) -> Tensor:
    """For one prediction for each example, a feature map is averaged over its pixels and a sequence over its tokens."""
    if is_flat(embeddings) or not is_flat(preds):
        return embeddings
    return embeddings.mean(dim=1) if embeddings.ndim == 3 else embeddings.flatten(2).mean(dim=2)


class Capture:
    """Serves one loader for one epoch. The first batch is traced to choose the layers; later ones only tap them."""

    def __init__(
        self,
        model: nn.Module,
        preds_layer: str | None,
        embeddings_layer: str | None,
        embeddings: Wanted,
    ) -> None:
        def named(option: str, name: str | None) -> _Tap | None:
            return None if name is None else _Tap(plain_name(name), find_layer(model, option, name), "output")

        self._model, self._wanted = model, embeddings
        self._preds = named("preds_layer", preds_layer)
        self._embeddings = None if embeddings == "from_step" else named("embeddings_layer", embeddings_layer)
        self._trace: Trace | None = None
        self._chosen = False
        self.probabilities: bool | None = None
        self.class_dim: int | None = None
        self.from_step: list[str] = []

    @property
    def taps_embeddings(self) -> bool:
        return self._embeddings is not None

    def describe(self) -> str:
        return f"predictions from {self._preds or 'the step'}" + (
            "" if self._embeddings is None else f" and embeddings from {self._embeddings}"
        )

    def drop_embeddings(self) -> None:
        self._embeddings = None

    def start(self) -> None:
        stack = _OPEN.setdefault(self._model, ExitStack())
        taps = [tap for tap in (self._preds, self._embeddings) if tap is not None]
        if (taps or not self._chosen) and "torch._dynamo" in sys.modules:
            # Compiled code never calls hooks that were added after it was compiled.
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        if not self._chosen:
            self._trace = Trace(self._model, stack)
        for tap in taps:
            tap.seen = []
            tap.attach(stack)

    def stop(self) -> None:
        _OPEN.pop(self._model, ExitStack()).close()

    def take(self, outputs: Any) -> tuple[Any, Any]:
        """Predictions and embeddings. What the step returned comes before what the layers gave."""
        self.stop()
        trace, self._trace = self._trace, None
        preds, embeddings = returned_preds(outputs), entry(outputs, "embeddings")
        self.from_step = [name for name, value in (("preds", preds), ("embeddings", embeddings)) if value is not None]
        head = None
        if preds is not None:
            self._preds = None
        elif self._preds is not None:
            preds = self._preds.take()
        elif trace is None:
            raise CaptureError.asking("got predictions from the step in its first batch, but not in a later one")
        else:
            head, model, path, self.probabilities = find_head(trace)
            self._preds, preds = _Tap(model.name, model.module, "output", path), model.output[path]
            self.class_dim = class_dim_of(head)

        if embeddings is not None or self._wanted == "from_step":
            self._embeddings = None
        elif self._embeddings is not None:
            embeddings = _pooled(self._embeddings.take(), preds)
        elif trace is not None and (head := head or self._head_behind(trace, preds)) and head.input is not None:
            self._embeddings, embeddings = _Tap(head.name, head.module, "input"), _pooled(head.input, preds)
        self._chosen = True
        return preds, embeddings

    def _head_behind(self, trace: Trace, preds: Any) -> Call | None:
        """The layer that made predictions which the user pointed to."""
        origins = trace.origins(preds)
        calls = [call for call in trace.unread if call in origins] or trace.unread
        try:
            head = single_head(calls, "embeddings", 'embeddings_layer="<the layer before it>"')
            if not isinstance(head.module, HEADS) and head.module is not getattr(self._preds, "module", None):
                raise CaptureError.asking(
                    f"cannot tell whether the input of the last layer '{head.name}' is the embedding",
                    'embeddings_layer="<the layer that gives it>"',
                )
        except CaptureError as error:
            if self._wanted == "needed":
                raise CaptureError(f"{error}\nWith a number for `rho`, no embeddings are needed.") from None
            return None
        return head
