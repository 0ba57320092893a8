"""Collects one loader's rows over an epoch, so that the ranks together hold each row exactly once."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from lightning_robust_cp._core.rows import AmbiguousClassDim, Rows, embedding_rows, is_labelled, to_rows
from lightning_robust_cp._core.settings import Settings
from lightning_robust_cp._core.values import TooFewRows
from lightning_robust_cp.callback._batch import find_target, named_entry
from lightning_robust_cp.callback._buffer import SKIPPED, RowBuffer
from lightning_robust_cp.callback._capture import Capture, Wanted
from lightning_robust_cp.callback._head import CaptureError
from lightning_robust_cp.callback._options import Options
from lightning_robust_cp.functional._distributed import Ranks, Shard
from lightning_robust_cp.functional._numerics import to_exact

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
        self._totals: Tensor | None = None
        sampler: Any = sampler_of(loader)
        self._sharded = isinstance(sampler, DistributedSampler)
        self._first: int = sampler.rank if self._sharded else ranks.rank
        self._stride: int = sampler.num_replicas if self._sharded else ranks.size
        self._length = len(sampler.dataset) if self._sharded else None

    def _rows(self, outputs: Any, batch: Any) -> tuple[Rows, int]:
        preds, embeddings = self.capture.take(outputs)
        if self._options.covariates_key is not None:
            embeddings = named_entry(batch, "covariates_key", self._options.covariates_key)
        target = find_target(outputs, batch, self._options.target_key)
        class_dim = self._settings.class_dim or self._class_dim
        try:
            rows = to_rows(preds, target, None, self._settings.task, class_dim)
        except AmbiguousClassDim:
            rows = to_rows(preds, target, None, self._settings.task, self.capture.class_dim)
        self._class_dim = rows.class_dim
        if embeddings is None:
            if self._needs_embeddings:
                raise CaptureError.asking(
                    "needs embeddings to estimate rho", 'embeddings_layer="<the layer that gives them>"'
                )
            return rows, len(preds)
        try:
            return rows._replace(
                embeddings=embedding_rows(embeddings, rows.lead, rows.class_dim, rows.preds.device)
            ), len(preds)
        except ValueError:
            if self._needs_embeddings or not self.capture.taps_embeddings or self._options.embeddings_layer is not None:
                raise
            self.capture.drop_embeddings()  # they were only a guess, and only for the worst-slab figures
            return rows, len(preds)

    def add(self, outputs: Any, batch: Any) -> None:
        rows, examples = self._rows(outputs, batch)
        device = rows.preds.device
        positions = self._first + self._stride * torch.arange(self._examples, self._examples + examples, device=device)
        self._examples += examples
        counted = is_labelled(rows, self._settings.task, self._settings.ignore_index).view(
            examples, math.prod(rows.lead[1:])
        )
        if self._length is not None:  # the sampler pads the end with repeats
            counted = counted & (positions < self._length)[:, None]
        keys = ((positions[:, None] << _ROW_BITS) + counted.cumsum(dim=1)).masked_fill_(~counted, SKIPPED).flatten()

        # The count of rows, then sums that tell whether all ranks saw the same data, in whatever order.
        first, target = (to_exact(values).nan_to_num(0, 0, 0) for values in (rows.preds[:, 0], rows.target))
        terms = torch.stack([torch.ones_like(first), target, first, first.abs(), first * target]) * counted.flatten()
        self._totals = terms.sum(dim=1) + (0 if self._totals is None else self._totals)

        columns = [keys, rows.target, rows.preds] + ([] if rows.embeddings is None else [rows.embeddings])
        store = torch.device("cpu") if self._options.store_on_cpu else device
        self._buffer.add(columns, len(keys) * self._batches, store)

    def finish(self, device: torch.device) -> Collected:
        """Every rank must call this, also one that saw no batch."""
        ranks, buffer = self._ranks, self._buffer
        with ranks.failing_together():
            if self.error is not None:
                raise self.error
        layout = [(tuple(column.shape[1:]), column.dtype) for column in buffer.columns]
        facts = self._class_dim, self.capture.probabilities, self.capture.from_step
        shared = ranks.share(None if self._totals is None else (layout, facts, self._totals.tolist()))
        reports = [report for report in shared if report is not None]
        if not reports:
            raise TooFewRows("The loader gave no batches.")
        layout, (class_dim, probabilities, from_step), totals = reports[0]
        if any(report[0] != layout for report in reports):
            raise ValueError(
                f"The ranks' outputs must have the same columns and dtypes, got {[r[0] for r in reports]}."
            )
        if not buffer.columns:
            store = torch.device("cpu") if self._options.store_on_cpu else device
            buffer.add([torch.empty(0, *shape, dtype=dtype, device=store) for shape, dtype in layout], 0, store)

        def same(other: list[float]) -> bool:
            return all(
                math.isclose(a, b, rel_tol=1e-7, abs_tol=1e-7 * totals[3]) for a, b in zip(totals, other, strict=True)
            )

        repeated = not self._sharded and len(reports) == ranks.size and all(same(report[2]) for report in reports)
        keys = buffer.columns[0]
        keep = (keys != SKIPPED) & (not repeated or ranks.rank == 0)
        priority, limit = buffer.priority(keys), self._options.max_samples
        if limit is not None and len(everyones := ranks.concat(priority[keep])) > limit:
            keep &= priority <= everyones.kthvalue(limit).values
        buffer.keep(keep.nonzero()[:, 0])

        keys, target, preds, *embeddings = buffer.columns
        all_keys = ranks.concat(keys).sort().values
        shard = Shard(torch.searchsorted(all_keys, keys), len(all_keys), ranks)
        seen = round(totals[0] if repeated else sum(report[2][0] for report in reports))
        rows = Rows(preds, target, embeddings[0] if embeddings else None, class_dim)
        examples = (keys >> _ROW_BITS) // (ranks.size if repeated else 1)
        return Collected(rows, shard, examples, seen, probabilities, from_step)
