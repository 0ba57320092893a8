"""Gives each selected row its embedding."""

from typing import Literal

import torch
from torch import Tensor, nn

from lightning_robust_cp._math.indexed_rows import Matrix, dense, rows_at
from lightning_robust_cp._tasks.shapes import is_flat, lay_out_embeddings
from lightning_robust_cp.callback._capture.containers import BatchKey, named_entry
from lightning_robust_cp.callback._capture.errors import EMBEDDINGS_LINE, ask
from lightning_robust_cp.callback._capture.follow.rows import numbered_rows
from lightning_robust_cp.callback._capture.plan.output import usual_keys
from lightning_robust_cp.callback._capture.plan.step import Step
from lightning_robust_cp.callback._capture.reading import EmbeddingSource
from lightning_robust_cp.callback._capture.record.layers import column_dim
from lightning_robust_cp.callback._capture.record.recording import Recording
from lightning_robust_cp.callback._capture.take.examples import by_count, joined
from lightning_robust_cp.callback._capture.take.selection import Selection
from lightning_robust_cp.callback._notices import Notices

# Whether rho is estimated from them; they serve only figures; only those that the step returns do; or nothing.
Need = Literal["needed", "optional", "if returned", "unwanted"]

# Fitting a direction costs the square of the width, and a vocabulary is far too wide for that.
_MOST_COVARIATES = 512


def _pooled(embeddings: Tensor) -> Tensor:
    """A feature map averaged over its pixels, or a sequence over its tokens."""
    if is_flat(embeddings):
        return embeddings
    return embeddings.mean(dim=1) if embeddings.ndim == 3 else embeddings.flatten(2).mean(dim=2)


def _laid_out(values: Tensor, lead: tuple[int, ...], class_dim: int | None, device: torch.device) -> Matrix | None:
    try:
        return lay_out_embeddings(values, lead, class_dim, device)
    except ValueError:
        return None


def _by_output(values: Tensor, selection: Selection, may_pool: bool) -> Matrix | None:
    output = selection.output
    if output is None:
        return None
    has_row_per_example = sum(size != 1 for size in output.shape[1:]) <= 1
    values = _pooled(values) if may_pool and has_row_per_example else values
    matrix = _laid_out(values, output.lead, output.class_dim, selection.preds.device)
    return matrix if matrix is None or output.taken is None else rows_at(matrix, output.taken)


def _by_head(values: Tensor, selection: Selection) -> Matrix | None:
    head = selection.head
    if head is None or head.node is None or len(head.node.shape) < 2:
        return None
    shape = head.node.shape
    dim = column_dim(head)
    lead = tuple(size for place, size in enumerate(shape) if place != dim % len(shape))
    matrix = _laid_out(values, lead, dim, selection.preds.device)
    taken = None if matrix is None else selection.follow(head.node, numbered_rows(head.node, dim))
    return None if matrix is None or taken is None else rows_at(matrix, taken.clamp(min=0))


def _given_per_row(values: Tensor, selection: Selection, *, may_pool: bool = False) -> Matrix | None:
    """(rows, width) from values that the user pointed to, or None if their shape fits no layout of the batch."""
    matrix = _by_output(values, selection, may_pool)
    if matrix is None:
        matrix = _by_head(values, selection)
    if matrix is None:
        matrix = by_count(_pooled(values) if may_pool else values, selection)
    return matrix


def _head_input_per_row(selection: Selection) -> Matrix | None:
    """The head's input for each row, or None if the rows cannot be followed back to it."""
    if selection.head is None or selection.head.input is None or selection.head.input.kept is None:
        return None
    values = selection.head.input.value
    matrix = _by_output(values, selection, may_pool=True)
    return _by_head(values, selection) if matrix is None else matrix


def _layer_output(layer: nn.Module, selection: Selection, recording: Recording) -> Tensor:
    """The output of the user's `embeddings_layer`. Of several passes, it is the one that made the predictions."""
    calls = recording.calls_of(layer)
    head = selection.head
    if len(calls) > 1 and head is not None and head.module is not None:
        passes = recording.calls_of(head.module)
        calls = [calls[passes.index(head)]] if len(passes) == len(calls) else calls
    keys = usual_keys(calls[0]) if len(calls) == 1 else None
    if keys is None:
        raise ask("expected one tensor from `embeddings_layer` in each batch", line=EMBEDDINGS_LINE)
    return calls[0].outputs[keys].value


def predictions_as_covariates(preds: Tensor) -> Tensor:
    """What stands in for embeddings: the predictions, or of very many classes the largest scores."""
    covariates = preds.topk(_MOST_COVARIATES, dim=1).values if preds.shape[1] > _MOST_COVARIATES else preds
    if not covariates.is_floating_point():
        return covariates
    # A class that is ruled out counts as the row's least likely one.
    is_ruled_out = covariates <= torch.finfo(torch.float16).min if preds.shape[1] > 1 else covariates.isneginf()
    lowest = covariates.masked_fill(is_ruled_out, torch.inf).amin(dim=1, keepdim=True).nan_to_num(0, 0, 0)
    return torch.where(is_ruled_out, lowest, covariates).nan_to_num(torch.nan, 0, 0)


def _joined_matrix(parts: list[Matrix | None]) -> Matrix | None:
    if len(parts) == 1:
        return parts[0]
    return joined([None if part is None else dense(part) for part in parts])


class Embeddings:
    """Those of one loader's batches. Once a batch has none, the whole loader goes without."""

    def __init__(self, need: Need, layer: nn.Module | None, covariates_key: BatchKey | None, notices: Notices) -> None:
        self.layer = layer
        self.source: EmbeddingSource | None = None  # where the last batch's came from, if it had any
        self.description: str | None = None
        self._need = need
        self._covariates_key = covariates_key
        self._notices = notices
        self._width: int | None = None

    def read(self, step: Step, selections: list[Selection]) -> Matrix | None:
        """(rows, width), or None. Those that the user pointed to must fit, if rho is to be estimated from them."""
        if self._need == "unwanted":
            return None
        try:
            embeddings = self._find(step, selections)
        except (ValueError, RuntimeError) as error:
            if self._need == "needed":
                raise
            self._notices.warn(
                f"RobustConformalCallback goes on without embeddings, and so without worst slabs. {error}"
            )
            embeddings = None
        if embeddings is None or self._width not in (None, embeddings.shape[1]):
            self._need = "unwanted"
            self.source = None
            self.description = None
            return None
        self._width = embeddings.shape[1]
        return embeddings

    def _find(self, step: Step, selections: list[Selection]) -> Matrix | None:
        if self._covariates_key is not None:
            self.source, self.description = "batch", f"the batch's {self._covariates_key!r}"
            values = step.node("embeddings", named_entry(step.batch, "covariates_key", self._covariates_key)).value
        elif step.returned.embeddings is not None:
            self.source, self.description = "step", "the step"
            values = step.node("embeddings", step.returned.embeddings).value
        elif self._need == "if returned":
            return None
        elif self.layer is not None:
            self.source, self.description = "layer", "`embeddings_layer`"
            values = _layer_output(self.layer, selections[0], step.recording)
        else:
            head = selections[0].head
            self.source, self.description = "layer", f"the input of '{head and head.name}'"
            return _joined_matrix([_head_input_per_row(selection) for selection in selections])
        may_pool = self.source == "layer"
        embeddings = _joined_matrix([_given_per_row(values, selection, may_pool=may_pool) for selection in selections])
        if embeddings is None or self._width not in (None, embeddings.shape[1]):
            cause = f"got embeddings {tuple(values.shape)} from {self.description}. It needs a vector"
            raise ask(f"{cause} for each prediction or example, of one width in all batches", line=EMBEDDINGS_LINE)
        return embeddings
