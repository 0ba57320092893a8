"""Collects one loader's rows over an epoch, so that the ranks together hold each row exactly once."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from lightning_robust_cp._core.rows import AmbiguousClassDim, Rows, as_matrix, embedding_rows, is_labelled, to_rows
from lightning_robust_cp._core.settings import Settings
from lightning_robust_cp._core.values import TooFewRows
from lightning_robust_cp.callback._batch import find_target, named_entry
from lightning_robust_cp.callback._buffer import SKIPPED, RowBuffer
from lightning_robust_cp.callback._capture import Capture, Wanted
from lightning_robust_cp.callback._head import CaptureError
from lightning_robust_cp.callback._options import Options
from lightning_robust_cp.callback._trace import tensors_in
from lightning_robust_cp.functional._distributed import Ranks, Shard
from lightning_robust_cp.functional._random import Stream, content_hash, hashed

# A row's key is its example's position in the high bits, and its number within the example in the low ones.
_ROW_BITS = 32


class Collected(NamedTuple):
    rows: Rows
    shard: Shard
    examples: Tensor  # the position in the loader of each local row's example
    seen: int  # rows before subsampling
    probabilities: bool | None
    from_step: list[str]


def sampler_of(loader: Any) -> Any:
    return getattr(getattr(loader, "batch_sampler", None), "sampler", None) or getattr(loader, "sampler", None)


def _digest(batch: Any, rows: Rows) -> Tensor:
    """Summed over an epoch, it is the same for the same examples in any order.

    It reads the batch, since outputs may differ between ranks by rounding or dropout. Where the batch has no tensor
    but the target, it reads the outputs as well.
    """
    examples = rows.lead[0]
    tensors = [tensor for _, tensor in tensors_in(batch) if tensor.shape[:1] == (examples,)]
    tensors += [rows.preds.reshape(*rows.lead, rows.preds.shape[1])] if len(tensors) < 2 else []
    samples = [matrix[:, :: matrix.shape[1] // 256 + 1].to(rows.preds.device) for matrix in map(as_matrix, tensors)]
    return hashed(content_hash(torch.cat([sample.float() for sample in samples], dim=1)), 0, Stream.SUBSAMPLE).sum()


class Collector:
    def __init__(
        self,
        model: torch.nn.Module,
        loader: Any,
        batches: float,
        ranks: Ranks,
        settings: Settings,
        options: Options,
        wanted: Wanted,
    ) -> None:
        self._settings, self._options, self._ranks, self._batches = settings, options, ranks, batches
        self._needs_embeddings = wanted == "needed"
        wanted = wanted if options.covariates_key is None else "from_step"
        self.capture = Capture(model, options.preds_layer, options.embeddings_layer, wanted)
        self.error: Exception | None = None
        self._buffer = RowBuffer(options.max_samples, settings.seed)
        self._class_dim: int | None = None
        self._examples = 0
        self._seen: Tensor | int = 0
        self._digest: Tensor | int = 0
        sampler: Any = sampler_of(loader)
        sharded = isinstance(sampler, DistributedSampler)
        # Without that sampler, the ranks may each read a part of the data, or each read all of it.
        self._may_repeat = ranks.size > 1 and not sharded
        self._first: int = sampler.rank if sharded else ranks.rank
        self._stride: int = sampler.num_replicas if sharded else ranks.size
        self._length = len(sampler.dataset) if sharded else None

    def _rows(self, outputs: Any, batch: Any) -> Rows:
        preds, embeddings = self.capture.take(outputs)
        if self._options.covariates_key is not None:
            embeddings = named_entry(batch, "covariates_key", self._options.covariates_key)
        target = find_target(outputs, batch, self._options.target_key)
        class_dim = self._settings.class_dim or self._class_dim
        try:
            rows = to_rows(preds, target, None, self._settings.task, class_dim)
        except AmbiguousClassDim:
            rows = to_rows(preds, target, None, self._settings.task, self.capture.class_dim)
        self._class_dim = rows.class_dim or self._class_dim
        if embeddings is None and self._needs_embeddings:
            raise CaptureError.asking(
                "needs embeddings to estimate rho", 'embeddings_layer="<the layer that gives them>"'
            )
        if embeddings is not None:
            try:
                return rows._replace(
                    embeddings=embedding_rows(embeddings, rows.lead, rows.class_dim, rows.preds.device)
                )
            except ValueError:
                if self._needs_embeddings or not self.capture.taps_embeddings or self._options.embeddings_layer:
                    raise
                self.capture.drop_embeddings()  # they were only a guess, and only for the worst-slab figures
        return rows

    def _storage(self, device: torch.device) -> torch.device:
        return torch.device("cpu") if self._options.store_on_cpu else device

    def add(self, outputs: Any, batch: Any) -> None:
        rows = self._rows(outputs, batch)
        device, examples = rows.preds.device, rows.lead[0]
        positions = self._first + self._stride * torch.arange(self._examples, self._examples + examples, device=device)
        self._examples += examples
        counted = is_labelled(rows, self._settings.task, self._settings.ignore_index)
        counted = counted.view(examples, math.prod(rows.lead[1:]))
        if self._length is not None:  # the sampler pads the end with repeats
            counted = counted & (positions < self._length)[:, None]
        keys = ((positions[:, None] << _ROW_BITS) + counted.cumsum(dim=1)).masked_fill_(~counted, SKIPPED).flatten()
        self._seen = self._seen + counted.sum()
        if self._may_repeat:
            self._digest = self._digest + _digest(batch, rows)
        columns = [keys, rows.target, rows.preds] + ([] if rows.embeddings is None else [rows.embeddings])
        self._buffer.add(columns, len(keys) * self._batches, self._storage(device))

    def finish(self, device: torch.device) -> Collected:
        """Every rank must call this, also one that saw no batch."""
        ranks, buffer = self._ranks, self._buffer
        with ranks.failing_together():
            if self.error is not None:
                raise self.error
        layout = [(tuple(column.shape[1:]), column.dtype) for column in buffer.columns]
        facts = self._class_dim, self.capture.probabilities, self.capture.from_step
        reports = ranks.share((layout, facts, int(self._seen), int(self._digest)))
        with_rows = [report[:2] for report in reports if report[0]]
        if not with_rows:
            raise TooFewRows("The loader gave no batches.")
        layout, (class_dim, probabilities, from_step) = with_rows[0]
        if any(other != layout for other, _ in with_rows):
            raise ValueError(f"The ranks' outputs need the same columns and dtypes, got {[r[0] for r in with_rows]}.")
        if not buffer.columns:
            store = self._storage(device)
            buffer.add([torch.empty(0, *shape, dtype=dtype, device=store) for shape, dtype in layout], 0, store)

        copies = ranks.size if self._may_repeat and len({report[2:] for report in reports}) == 1 else 1
        keys = buffer.columns[0]
        keep = (keys != SKIPPED) & (copies == 1 or ranks.rank == 0)
        priority, limit = buffer.priority(keys), self._options.max_samples
        if limit is not None and len(everyones := ranks.concat(priority[keep])) > limit:
            keep &= priority <= everyones.kthvalue(limit).values
        buffer.keep(keep.nonzero()[:, 0])

        keys, target, preds, *embeddings = buffer.columns
        all_keys = ranks.concat(keys).sort().values
        shard = Shard(torch.searchsorted(all_keys, keys), len(all_keys), ranks)
        rows = Rows(preds, target, embeddings[0] if embeddings else None, class_dim)
        examples, seen = (keys >> _ROW_BITS) // copies, sum(report[2] for report in reports) // copies
        return Collected(rows, shard, examples, seen, probabilities, from_step)
