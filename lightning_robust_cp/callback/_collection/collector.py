"""Collects one loader's rows over an epoch."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_robust_cp._checks import TooFewRows
from lightning_robust_cp._distributed import Processes, RowShard
from lightning_robust_cp._math.devices import kth_smallest, work_device
from lightning_robust_cp._math.indexed_rows import Matrix, rows_at
from lightning_robust_cp._math.random import Stream, content_hash, hashed
from lightning_robust_cp._tasks import UNDECIDED
from lightning_robust_cp._tasks.base import Task
from lightning_robust_cp._tasks.grouping import BY_EXAMPLE
from lightning_robust_cp._tasks.shapes import LabelledOutputs, as_matrix
from lightning_robust_cp.calibration._options import CalibrationOptions
from lightning_robust_cp.callback._capture.containers import tensors_in
from lightning_robust_cp.callback._capture.errors import CaptureError, ask
from lightning_robust_cp.callback._capture.reading import Reading
from lightning_robust_cp.callback._capture.take.batch import CapturedBatch
from lightning_robust_cp.callback._capture.validation import LoaderCapture
from lightning_robust_cp.callback._collection.buffer import RowBuffer
from lightning_robust_cp.callback._collection.condenser import Condenser
from lightning_robust_cp.callback._collection.loaders import ROW_BITS, SKIPPED, Feed, Positions
from lightning_robust_cp.callback._collection.small_batches import SmallBatches
from lightning_robust_cp.callback._options import CallbackOptions

_MOST_CELLS = 1000  # more are the pixels of an image
_DIGESTED_COLUMNS = 256


class NothingRead(CaptureError):
    """The step ran no layer of the model in any batch. `may_be_skipping` says that it did look at them."""

    may_be_skipping = False


class Collected(NamedTuple):
    """This rank's part of a loader's rows."""

    outputs: LabelledOutputs
    shard: RowShard
    examples: Tensor  # the position in the loader of each local row's example
    seen: int  # the number of all ranks' rows before subsampling
    reading: Reading
    task: Task | None
    grouping: str | None
    covariates: Tensor | None  # what `predictions_as_covariates` gave, if the predictions were condensed

    def cpu(self) -> "Collected":
        return self._replace(
            outputs=self.outputs.cpu(),
            shard=replace(self.shard, places=self.shard.places.cpu()),
            examples=self.examples.cpu(),
            covariates=None if self.covariates is None else self.covariates.cpu(),
        )


class _ProcessReport(NamedTuple):
    """What each rank tells the others at the end of an epoch."""

    layout: dict[str, tuple[tuple[int, ...], torch.dtype]]
    class_dim: int | None
    reading: Reading | None
    is_meant: bool  # the step judged some batch, and did not merely run the model
    warnings: list[str]
    task: Task | None
    grouping: str | None
    batches: int
    has_seen_work: bool
    seen: int
    digest: int
    part: int | None  # which part of the data a `DistributedSampler` gave it


def _digest(batch: object, rows: CapturedBatch) -> Tensor:
    """Summed over an epoch, it is the same for the same examples in any order.

    It reads the batch, since outputs may differ between ranks by rounding or dropout. Where the batch has no tensor
    but the target, it reads the outputs as well.
    """

    def digest_of(tensors: list[Tensor]) -> Tensor:
        matrices = [as_matrix(tensor.as_subclass(Tensor)) for tensor in tensors]
        samples = [matrix[:, :: matrix.shape[1] // _DIGESTED_COLUMNS + 1] for matrix in matrices]
        joined = torch.cat([sample.to(rows.preds.device).float() for sample in samples], dim=1)
        return hashed(content_hash(joined), 0, Stream.SUBSAMPLE).sum()

    found = [tensor for _, tensor in tensors_in(batch, any_object=True) if tensor.layout == torch.strided]
    per_example = [tensor for tensor in found if tensor.shape[:1] == (rows.example_count,)]
    return digest_of(per_example if len(per_example) > 1 else [rows.target, rows.preds])


def _cells_of(keys: Tensor, all_keys: Tensor) -> Tensor | None:
    """Which of its example's targets each row is, if every example has the same few."""
    _, counts = (all_keys >> ROW_BITS).unique_consecutive(return_counts=True)
    if len(counts) == 0 or not 1 < counts[0] <= _MOST_CELLS or (counts != counts[0]).any():
        return None
    return (keys & (2**ROW_BITS - 1)) - 1


class Collector:
    """`error` is what ended the collection on this rank. It waits there until all ranks can hear of it."""

    def __init__(
        self,
        capture: LoaderCapture,
        feed: Feed,
        processes: Processes,
        calibrating: CalibrationOptions,
        options: CallbackOptions,
    ) -> None:
        self.capture = capture
        self.loader = feed.loader_of([])
        self.error: Exception | None = None
        self._feed = feed
        self._processes = processes
        self._calibrating = calibrating
        self._options = options
        self._buffer = RowBuffer(options.max_samples, calibrating.seed)
        self._condenser = Condenser(calibrating)
        self._small = SmallBatches()
        self._positions: Positions | None = None
        self._class_dim: int | None = None
        self._grouping: str | None = None
        self._batches = 0
        self._seen: Tensor | int = 0
        self._digest: Tensor | int = 0

    def add(self, outputs: object, batch: object) -> None:
        """Take the rows of a batch whose step has just returned `outputs`."""
        batch_index = self._batches
        self._batches += 1
        rows = self.capture.read(outputs, batch)
        if rows is not None and self._feed.is_repeat(batch_index, rows.target_keys):
            return
        if self._positions is None:
            if rows is None and self._feed.mode != "sequential":  # it is not known yet which loader counts
                return
            self.loader = self._feed.loader_of([] if rows is None else rows.target_keys)
            self._positions = Positions(self.loader, self._processes)
            for _ in range(batch_index):
                self._positions.skip(None)
        # The first batch is stored at once, so that its errors come early. Other ranks go by whole batches.
        may_wait = batch_index > 0 and self._processes.size == 1 and self._positions.sampled_part is None
        if rows is not None and may_wait and self._small.add(rows):
            return
        self._store_small_batches()
        if rows is None:
            self._positions.skip(batch)
        else:
            self._store(rows, batch, self._positions, self._feed.expected_batches)

    def _store_small_batches(self) -> None:
        count = len(self._small)
        rows = self._small.take()
        if rows is not None and self._positions is not None:
            self._store(rows, None, self._positions, self._feed.expected_batches / count)

    def _store(self, rows: CapturedBatch, batch: object, positions: Positions, expected_batches: float) -> None:
        if rows.replaces_earlier:
            self._buffer.clear()
            self._seen = 0
            self._digest = 0
        task = self._calibrating.task or self.capture.plans.agreement.task or UNDECIDED
        counted = task.is_labelled(LabelledOutputs(rows.preds, rows.target), self._calibrating.ignored)
        if rows.counted is not None:
            counted = counted & rows.counted
        keys, order = positions.keys(rows, counted)
        self._class_dim = rows.class_dim or self._class_dim
        self._grouping = rows.grouping
        self._seen = self._seen + (keys != SKIPPED).sum()
        if positions.may_repeat:
            self._digest = self._digest + _digest(batch, rows)

        columns: dict[str, Matrix] = {"target": rows.target, "preds": rows.preds, **rows.per_row}
        if rows.embeddings is not None:
            columns["embeddings"] = rows.embeddings
        if order is not None:
            wide = ("preds", "embeddings")
            columns = {name: rows_at(part, order) if name in wide else part[order] for name, part in columns.items()}
        if rows.grouping == BY_EXAMPLE:
            columns["groups"] = keys >> ROW_BITS
        columns["keys"] = keys
        expected = len(keys) * expected_batches if len(keys) else 0
        all_rows = self._buffer.rows_after(len(keys), expected) * self._processes.size
        if self._condenser.start_if_needed(task, keys, columns["preds"], all_rows):
            self._condense_earlier_rows(expected)
        self._buffer.add(self._condenser.condense(columns), expected, self._storage_device(rows.preds.device))

    def _condense_earlier_rows(self, expected: float) -> None:
        earlier = self._buffer.columns
        self._buffer.clear()
        if earlier:
            self._buffer.add(self._condenser.condense(earlier), expected, earlier["keys"].device)

    def _condense_like_the_others(self) -> None:
        """If any rank has condensed its rows, all do."""
        layouts = [layout for layout in self._processes.share(self._condenser.layout) if layout is not None]
        if layouts:
            with self._processes.failing_together():
                if self._condenser.layout is None:
                    self._condenser.layout = layouts[0]
                    self._condense_earlier_rows(0)

    def rehearse_subsampling(self) -> None:
        """Run what only a long epoch would, and change nothing."""
        self._store_small_batches()
        columns = self._buffer.columns
        if columns and len(columns["keys"]) > 1 and self._options.max_samples is not None:
            self._buffer.sample(columns, len(columns["keys"]) // 2)
            kth_smallest(self._buffer.priority(columns), 1)

    def _storage_device(self, device: torch.device) -> torch.device:
        return torch.device("cpu") if self._options.store_on_cpu else work_device(device)

    def _report(self) -> _ProcessReport:
        capture = self.capture
        agreement, embeddings = capture.plans.agreement, capture.embeddings
        reading = agreement.reading
        return _ProcessReport(
            layout={name: (tuple(column.shape[1:]), column.dtype) for name, column in self._buffer.columns.items()},
            class_dim=self._class_dim,
            reading=reading and replace(reading, embeddings=embeddings.source, pools_embeddings=embeddings.pools),
            is_meant=agreement.is_meant,
            warnings=list(filter(None, (*agreement.warnings, agreement.difference))),
            task=agreement.task,
            grouping=self._grouping,
            batches=self._batches,
            has_seen_work=capture.has_seen_work,
            seen=int(self._seen),
            digest=int(self._digest),
            part=None if self._positions is None else self._positions.sampled_part,
        )

    def _agree_on_columns(self, reports: list[_ProcessReport], device: torch.device) -> _ProcessReport:
        """Give every rank's buffer the same columns, and return the report of a rank that has rows."""
        with_rows = [report for report in reports if report.layout]
        if not with_rows and not any(report.batches for report in reports):
            raise TooFewRows("The loader gave no batches.")
        if not with_rows:
            error = NothingRead(*ask("saw no layer of the model run, so it has no predictions").args)
            error.may_be_skipping = any(report.has_seen_work for report in reports)
            raise error
        first = max(with_rows, key=lambda report: report.is_meant)
        layout = dict(first.layout)
        for name in ("embeddings", "covariates", "weights"):
            if any(report.layout.get(name) != layout.get(name) for report in with_rows):
                layout.pop(name, None)
        if any(report.layout[name] != layout[name] for report in with_rows for name in layout):
            found = [report.layout for report in with_rows]
            raise ValueError(f"The ranks' outputs need the same columns and dtypes, got {found}.")
        store = self._storage_device(device)
        empty = {name: torch.empty(0, *shape, dtype=dtype, device=store) for name, (shape, dtype) in layout.items()}
        self._buffer.add(empty, 0, store)
        return first

    def finish(self, device: torch.device) -> Collected:
        """Drop repeated rows, and those beyond `max_samples`. Every rank must call it, also one that saw no batch."""
        processes = self._processes
        with processes.failing_together():
            if self.error is not None:
                raise self.error
            self._store_small_batches()
            self.capture.plans.end_epoch()
        self._condense_like_the_others()
        reports = processes.share(self._report())
        first = self._agree_on_columns(reports, device)
        assert first.reading is not None
        # A rank whose step only ran the model has skipped all its batches, if another's had a loss.
        are_counted = [report.is_meant == first.is_meant for report in reports]
        for report in compress(reports, are_counted):
            for warning in report.warnings:  # Lightning shows only those of the first rank
                self.capture.plans.agreement.notices.warn(warning)

        # Ranks read the same rows if nothing divides the data among them, or if they share a model's tensors.
        readings = [(report.part, report.seen, report.digest) for report in reports]
        originals = [readings.index(reading) == rank and are_counted[rank] for rank, reading in enumerate(readings)]
        all_read_the_same = len(set(readings)) == 1 and first.part is None
        copies = processes.size if all_read_the_same else 1
        keys = self._buffer.columns["keys"]
        kept = (keys != SKIPPED) & originals[processes.index]
        limit = self._options.max_samples
        if limit is not None:
            priority = self._buffer.priority(self._buffer.columns)
            all_priorities = processes.concat(priority[kept])
            if len(all_priorities) > limit:
                kept &= priority <= kth_smallest(all_priorities, limit)
        self._buffer.keep(kept.nonzero()[:, 0])

        columns = self._buffer.columns
        keys = columns["keys"]
        all_keys = processes.concat(keys).sort().values
        has_embeddings = "embeddings" in columns
        examples = (keys >> ROW_BITS) // copies
        has_row_per_example = len((all_keys >> ROW_BITS).unique_consecutive()) == len(all_keys)
        outputs = LabelledOutputs(
            preds=columns["preds"],
            target=columns["target"],
            embeddings=columns.get("embeddings"),
            class_dim=first.class_dim,
            examples=None if has_row_per_example else examples,
            groups=columns.get("groups"),
            cells=_cells_of(keys, all_keys),
            condensed_by=self._condenser.scorer,
            positions=examples,
            strata=columns.get("strata"),
            stratum_names=self.capture.examples.stratum_names,
            weights=columns.get("weights"),
        )
        return Collected(
            outputs=outputs,
            shard=RowShard(torch.searchsorted(all_keys, keys), len(all_keys), processes),
            examples=examples,
            seen=sum(report.seen for report, is_original in zip(reports, originals, strict=True) if is_original),
            reading=first.reading if has_embeddings else replace(first.reading, embeddings=None),
            task=first.task,
            grouping=first.grouping,
            covariates=columns.get("covariates"),
        )
