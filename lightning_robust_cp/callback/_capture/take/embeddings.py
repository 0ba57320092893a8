"""Gives each selected row its embedding."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import Literal

import torch
from torch import Tensor, nn

from lightning_robust_cp._math.indexed_rows import Matrix, rows_at
from lightning_robust_cp._tasks.shapes import is_flat, lay_out_embeddings
from lightning_robust_cp.callback._notices import Notices
from ..containers import BatchKey, named_entry
from ..errors import EMBEDDINGS_LINE, ask
from ..plan.output import usual_keys
from ..plan.step import Step
from ..reading import EmbeddingSource
from ..record.graph import Node
from ..record.recording import Recording
from .examples import joined
from .frames import frames_for_layer, frames_for_returned
from .selection import Frame, Selection

# Whether rho is estimated from them; they serve only figures; only those that the step returns do; or nothing.
Need = Literal["needed", "optional", "if returned", "unwanted"]

# Fitting a direction costs the square of the width, and a vocabulary is far too wide for that.
_MOST_COVARIATES = 512


def _pooled(embeddings: Tensor) -> Tensor:
    """A feature map averaged over its pixels, or a sequence over its tokens."""
    return embeddings.mean(dim=1) if embeddings.ndim == 3 else embeddings.flatten(2).mean(dim=2)


def _is_time_first(frame: Frame, selection: Selection) -> bool:
    """Whether its first line holds several examples, which pooling would mix."""
    if selection.examples is None or len(frame.lead) < 2:
        return False
    first_line = slice(frame.lead[1]) if frame.taken is None else frame.taken < frame.lead[1]
    return len(selection.examples[first_line].unique()) > 1


def _layer_output(layer: nn.Module, selection: Selection, recording: Recording) -> Node:
    """The output of the user's `embeddings_layer`. Of several passes, it is the one that made the predictions."""
    calls = recording.calls_of(layer)
    head = selection.head
    if len(calls) > 1 and head is not None and head.module is not None:
        passes = recording.calls_of(head.module)
        calls = [calls[passes.index(head)]] if len(passes) == len(calls) else calls
    keys = usual_keys(calls[0]) if len(calls) == 1 else None
    if keys is None:
        raise ask("expected one tensor from `embeddings_layer` in each batch", line=EMBEDDINGS_LINE)
    return calls[0].outputs[keys]


def predictions_as_covariates(preds: Tensor) -> Tensor:
    """What stands in for embeddings: the predictions, or of very many classes the largest scores."""
    covariates = preds.topk(_MOST_COVARIATES, dim=1).values if preds.shape[1] > _MOST_COVARIATES else preds
    if not covariates.is_floating_point():
        return covariates
    # A class that is ruled out counts as the row's least likely one.
    is_ruled_out = covariates <= torch.finfo(torch.float16).min if preds.shape[1] > 1 else covariates.isneginf()
    lowest = covariates.masked_fill(is_ruled_out, torch.inf).amin(dim=1, keepdim=True).nan_to_num(0, 0, 0)
    return torch.where(is_ruled_out, lowest, covariates).nan_to_num(torch.nan, 0, 0)


@dataclass
class Embeddings:
    """Those of one loader's batches. Once a batch has none, the whole loader goes without."""

    need: Need
    layer: nn.Module | None
    covariates_key: BatchKey | None
    notices: Notices
    pools: bool | None  # whether a layer's are averaged, once the calibration or a batch has settled that
    source: EmbeddingSource | None = None  # where the last batch's came from, if it had any
    description: str | None = None
    _width: int | None = None

    def read(self, step: Step, selections: list[Selection]) -> Matrix | None:
        """(rows, width), or None. Those that the user pointed to must fit, if rho is to be estimated from them."""
        if self.need == "unwanted":
            return None
        try:
            embeddings = self._find(step, selections)
        except (ValueError, RuntimeError) as error:
            if self.need == "needed":
                raise
            self.notices.warn(f"RobustConformalCallback goes on without embeddings or worst slabs. {error}")
            embeddings = None
        if embeddings is None or self._width not in (None, embeddings.shape[1]):
            self.need = "unwanted"
            self.source = None
            self.description = None
            return None
        self._width = embeddings.shape[1]
        return embeddings

    def _per_row(self, values: Tensor, frames: Iterable[Frame], selection: Selection) -> Matrix | None:
        """(rows, width) by the first of the `frames` that the values fit, if there is one."""
        has_tokens = self.source == "layer" and not is_flat(values)
        # A later batch may lack a dimension only because it has a single token or example.
        is_telling = has_tokens or (self.source == "layer" and values.ndim == 2 and self._width is None)
        for frame in frames:
            pools = has_tokens and (frame.is_flat if self.pools is None else self.pools)
            pools = pools and not _is_time_first(frame, selection)
            if is_telling and self.pools not in (None, pools):
                return None
            with suppress(ValueError):
                vectors = _pooled(values) if pools else values
                matrix = lay_out_embeddings(vectors, tuple(frame.lead), frame.class_dim, selection.preds.device)
                self.pools = pools if is_telling else self.pools
                return matrix if frame.taken is None else rows_at(matrix, frame.taken)
        return None

    def _given(self, given: Node, selection: Selection) -> Matrix | None:
        frames = frames_for_returned(given, selection, is_input=True)
        frames = chain(frames_for_layer(selection), frames) if self.source == "layer" else frames
        return self._per_row(given.value, frames, selection)

    def _head_input(self, selection: Selection) -> Matrix | None:
        features = None if selection.head is None else selection.head.input
        if features is None or features.kept is None:
            return None
        return self._per_row(features.value, frames_for_layer(selection), selection)

    def _find(self, step: Step, selections: list[Selection]) -> Matrix | None:
        if self.covariates_key is not None:
            self.source, self.description = "batch", f"the batch's {self.covariates_key!r}"
            values = step.node("embeddings", named_entry(step.batch, "covariates_key", self.covariates_key))
        elif step.returned.embeddings is not None:
            self.source, self.description = "step", "the step"
            values = step.node("embeddings", step.returned.embeddings)
        elif self.need == "if returned":
            return None
        elif self.layer is not None:
            self.source, self.description = "layer", "`embeddings_layer`"
            values = _layer_output(self.layer, selections[0], step.recording)
        else:
            head = selections[0].head
            self.source, self.description = "layer", f"the input of '{head and head.name}'"
            return joined([self._head_input(selection) for selection in selections])
        embeddings = joined([self._given(values, selection) for selection in selections])
        if embeddings is None or self._width not in (None, embeddings.shape[1]):
            cause = f"got embeddings {tuple(values.shape)} from {self.description}. It needs a vector"
            raise ask(f"{cause} for each prediction or example, of one width in all batches", line=EMBEDDINGS_LINE)
        return embeddings
