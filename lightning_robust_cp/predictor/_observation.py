"""What unlabelled outputs show: the input of `adapt` and of the two alarms.

The alarms assume independent draws, and the tokens or pixels of an example are not. So each example gives them one
of its rows, at random.
"""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_robust_cp._checks import TensorLike, as_tensor, as_work_tensor, check_finite
from lightning_robust_cp._math.devices import sums_by
from lightning_robust_cp._math.groups import lowest_of_each
from lightning_robust_cp._math.indexed_rows import Matrix, distinct_rows, for_each_row, rows_at
from lightning_robust_cp._math.random import Stream, content_hash, hashed
from lightning_robust_cp._table_labels import check_tables_agree
from lightning_robust_cp._tasks.shapes import UnlabelledOutputs, UserRows, embedding_rows, examples_of, one_for_each_row
from lightning_robust_cp.predictor._calibration import Calibration


class Observed(NamedTuple):
    """The `difficulty` of each row that counts, and of the `sampled` ones. `moments` are of the latter's embeddings."""

    difficulty: Tensor
    sampled: Tensor
    moments: Tensor | None
    sampled_preds: Tensor


def _rows_that_count(calibration: Calibration, outputs: UnlabelledOutputs, mask: TensorLike | None) -> Tensor:
    """The indices of the rows that are neither masked nor, with `ignore_nan`, without any forecast."""
    device = outputs.preds.device
    counts = torch.ones(len(outputs.preds), dtype=torch.bool, device=device)
    if mask is not None:
        values = one_for_each_row("mask", as_tensor("mask", mask).to(device), outputs.lead)
        if not ((values == 0) | (values == 1)).all():
            raise ValueError("`mask` must hold True or 1 for the rows that count, and False or 0 for padding.")
        counts = values != 0
    if calibration.options.ignore_nan and not calibration.task.has_classes:
        counts = counts & ~outputs.preds.isnan().all(dim=1)
    return counts.nonzero()[:, 0]


def _checked_embeddings(
    calibration: Calibration, embeddings: TensorLike | None, outputs: UnlabelledOutputs, index: Tensor
) -> Matrix:
    """Those of the rows at `index`."""
    if embeddings is None or calibration.direction is None:
        calibration.known_difficulty()  # raises its own advice if it was the calibration that had no embeddings
        raise ValueError(
            "This regression score predicts no spread, so a shift shows only in the embeddings. Pass `embeddings`."
        )
    matrix = embedding_rows(embeddings, outputs.lead, outputs.class_dim, outputs.preds.device)
    if len(index) < len(matrix):
        matrix = rows_at(matrix, index)
    distinct = distinct_rows(matrix)
    check_finite("embeddings", distinct)
    calibration.direction.check_width(distinct)
    return matrix


def _one_row_of_each(examples: Tensor, difficulty: Tensor, seen: Tensor | int, seed: int) -> Tensor:
    """A mask of one random row of each of the `examples`, which ascend. `seen` examples came before them.

    The draw follows from an example's number in the stream and its content. So it is the same for any batch size and
    padding, and another for each example, process and look.
    """
    _, numbers = examples.unique_consecutive(return_inverse=True)
    contents = sums_by(numbers, content_hash(difficulty[:, None]))
    keys = hashed(numbers + torch.as_tensor(seen, device=numbers.device), seed, Stream.EXAMPLE_ROW) + contents[numbers]
    places = torch.arange(len(numbers), device=numbers.device) - torch.searchsorted(numbers, numbers)
    return lowest_of_each(numbers, hashed(keys + places, seed, Stream.EXAMPLE_ROW))


def observe(
    calibration: Calibration,
    preds: TensorLike,
    embeddings: TensorLike | None,
    mask: TensorLike | None,
    seen: Tensor | int = 0,
) -> Observed:
    """Read a user's batch. `seen` is the number of examples in the batches before it."""
    check_tables_agree(calibration.column_labels, preds=preds, embeddings=embeddings, mask=mask)
    outputs = calibration.scorer.read(as_work_tensor("preds", preds), calibration.class_dim)
    index = _rows_that_count(calibration, outputs, mask)
    rows = outputs.preds if len(index) == len(outputs.preds) else outputs.preds[index]
    examples = examples_of(outputs.lead, rows.device)
    positions = index if examples is None else examples[index]
    calibration.check_preds(rows, UserRows(outputs.lead[0], positions))

    matrix = None
    difficulty = calibration.scorer.difficulty(rows)
    if difficulty is None:
        matrix = _checked_embeddings(calibration, embeddings, outputs, index)
        assert calibration.direction is not None
        difficulty = for_each_row(calibration.direction, matrix)
    elif embeddings is not None and calibration.summary is not None:
        try:
            matrix = _checked_embeddings(calibration, embeddings, outputs, index)
        except ValueError as error:
            warnings.warn(f"The embeddings are left out, so they cannot be tested. {error}", stacklevel=3)

    sampled: Tensor | slice = slice(None)
    if examples is not None:
        sampled = _one_row_of_each(positions, difficulty, seen, calibration.scorer.seed)
    moments = None
    if matrix is not None and calibration.summary is not None:
        moments = calibration.summary.moments_of(matrix[sampled], difficulty[sampled])
    return Observed(difficulty, difficulty[sampled], moments, rows[sampled])
