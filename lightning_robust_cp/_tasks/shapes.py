"""From outputs in the shapes that users have, to one row for each prediction.

Everything here looks at shapes alone, so the callback can do it for each batch without waiting for the device.
"""

import math
from collections.abc import Sequence
from itertools import accumulate
from operator import mul
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from lightning_robust_cp._checks import BadOutputs, TensorLike, as_tensor
from lightning_robust_cp._math.indexed_rows import IndexedRows, Matrix, dense, row_numbers, rows_at
from lightning_robust_cp._math.tracing import is_traced

MOST_REPEATED_ENTRIES = 2**26


class UserRows(NamedTuple):
    """The rows as a user counts them: along the first dimension of what they passed, with the ignored ones.

    Attributes:
        total: How many they passed. 0 if that is not known.
        positions: For each of our rows, the user's. None if each of theirs has equally many of ours, in order.
    """

    total: int
    positions: Tensor | None = None

    def refuse(self, is_bad: Tensor, fault: str) -> None:
        """Raise if any of our rows, or of their cells, is marked."""
        if not is_bad.any():
            return
        if self.positions is None:
            bad = is_bad.reshape(self.total, -1).any(dim=1).nonzero()[:, 0]
        else:
            bad = self.positions[is_bad.reshape(len(self.positions), -1).any(dim=1)].unique()
        of_total = f" of {self.total}" if self.total else ""
        raise BadOutputs(
            f"`preds` contains {fault} in {len(bad)}{of_total} rows, first in row {int(bad[0])}. Fix the model's "
            "inputs or weights, or remove those rows."
        )


class LabelledOutputs(NamedTuple):
    """`preds` (n, columns), `target` (n,) and `embeddings` (n, d).

    In `calibrate`, very many class scores are `IndexedRows`, so `ClassScorer` takes `preds` some rows at a time.
    Where examples had many rows, `class_dim` is the dimension that held the columns and `lead` the shape of the rest,
    and `examples` (n,) numbers each row's example. `scale` (n,) is what a scorer divides each row's score by.
    `groups` (n,) are the user's. `cells` (n,) says which of its example's targets each row is, if those are a vector.
    With `condensed_by`, that scorer has replaced each row of `preds` by what `condensed.py` describes.
    Once rows have been left out, `positions` (n,) says where each stood among the user's `given` rows.
    Where a row has several cells, `cell_shape` is how the user had arranged them, if that is known.
    `strata` (n,) and `weights` (n,) are the user's, as `strata.py` reads them.
    """

    preds: Tensor
    target: Tensor
    embeddings: Matrix | None = None
    class_dim: int | None = None
    lead: tuple[int, ...] = ()
    examples: Tensor | None = None
    scale: Tensor | None = None
    groups: Tensor | None = None
    cells: Tensor | None = None
    condensed_by: Any = None  # a `Scorer`, which is built on this file
    positions: Tensor | None = None
    given: int = 0
    cell_shape: tuple[int, ...] = ()
    strata: Tensor | None = None
    stratum_names: dict[int, str] | None = None
    weights: Tensor | None = None

    @property
    def user_rows(self) -> UserRows:
        if self.positions is not None:
            return UserRows(self.given, self.positions)
        return UserRows(self.lead[0] if self.lead else len(self.target))

    def cpu(self) -> "LabelledOutputs":
        per_row = {name: value.cpu() for name, value in self._asdict().items() if isinstance(value, Matrix)}
        return self._replace(**per_row)  # type: ignore[arg-type]

    def take(self, index: Tensor) -> "LabelledOutputs":
        per_row = {name: value[index] for name, value in self._asdict().items() if isinstance(value, Tensor)}
        indexed = {name: rows_at(value, index) for name, value in self._asdict().items() if type(value) is IndexedRows}
        return self._replace(**per_row, **indexed, lead=())  # type: ignore[arg-type]


class UnlabelledOutputs(NamedTuple):
    """`preds` (n, columns), the shape `lead` of the n rows, and the dimension that held the columns.

    Where a row has several cells, `shape` is that of all cells. The other fields are as in `LabelledOutputs`.
    """

    preds: Tensor
    lead: tuple[int, ...]
    class_dim: int
    embeddings: Matrix | None = None
    scale: Tensor | None = None
    shape: tuple[int, ...] = ()
    strata: Tensor | None = None
    stratum_names: dict[int, str] | None = None
    weights: Tensor | None = None


Outputs = TypeVar("Outputs", LabelledOutputs, UnlabelledOutputs)


def examples_of(lead: tuple[int, ...], device: torch.device) -> Tensor | None:
    """The example of each row, or None if each has just one."""
    per_example = math.prod(lead[1:])
    if per_example <= 1:
        return None
    return torch.arange(lead[0] * per_example, device=device) // per_example


class Aligned(NamedTuple):
    """`preds` with its columns last, `target` with one entry for each row, and where the columns were."""

    preds: Tensor
    target: Tensor
    class_dim: int | None


class AmbiguousClassDim(ValueError):
    """Both the second and the last dimension could hold the classes."""

    @classmethod
    def of(cls, preds: Tensor) -> "AmbiguousClassDim":
        return cls(
            f"In `preds` of shape {tuple(preds.shape)} the classes could be dimension 1 or the last. "
            "Set `class_dim=1` or `class_dim=-1`."
        )


def is_flat(values: Tensor) -> bool:
    """Whether each example is one vector, apart from dimensions of size 1."""
    return sum(size != 1 for size in values.shape[1:]) <= 1


def as_matrix(values: Tensor) -> Tensor:
    return values.reshape(values.shape[0], math.prod(values.shape[1:]))


def same_order_of_entries(first: Sequence[int], second: Sequence[int]) -> bool:
    """Whether one shape is the other with some dimensions merged, as opposed to swapped."""
    if math.prod(first) != math.prod(second):
        return False
    first_cuts, second_cuts = ({1, *accumulate(shape, mul)} for shape in (first, second))
    return first_cuts <= second_cuts or second_cuts <= first_cuts


def one_for_each_row(name: str, values: Tensor, lead: tuple[int, ...]) -> Tensor:
    """(rows,) from a value for each example or each row of outputs whose leading shape is `lead`."""
    if values.shape[:1] == lead[:1] and values.numel() == lead[0]:
        return values.reshape(-1).repeat_interleave(math.prod(lead[1:]))
    if same_order_of_entries(values.shape, lead):
        return values.reshape(-1)
    shapes = f"{lead[:1]} for the examples, or {lead} for their rows" if len(lead) > 1 else str(lead)
    raise ValueError(f"`{name}` must have the shape {shapes}, got {tuple(values.shape)}.")


def _without(shape: torch.Size, dim: int) -> tuple[int, ...]:
    if dim == 1:
        return (shape[0], *shape[2:])
    return tuple(shape[:-1])


def only_dim(fitting: list[int], preds: Tensor, class_dim: int | None) -> int | None:
    """The one of the `fitting` dimensions that `class_dim` allows, if any."""
    allowed = [dim for dim in fitting if class_dim in (None, dim)]
    if len(allowed) > 1:
        raise AmbiguousClassDim.of(preds)
    return allowed[0] if allowed else None


def align_one_target_per_row(preds: Tensor, target: Tensor, class_dim: int | None) -> Aligned | None:
    """For a target that has the shape of `preds` without its columns. None for any other."""
    if is_flat(preds) and math.prod(target.shape[1:]) == 1:
        return Aligned(as_matrix(preds), target.reshape(-1), None)
    if preds.ndim <= 2:
        return None

    def fits(dim: int) -> bool:
        lead = _without(preds.shape, dim)
        return target.shape == lead or (target.ndim == preds.ndim and target.squeeze(dim).shape == lead)

    dim = only_dim([dim for dim in (1, -1) if fits(dim)], preds, class_dim)
    return None if dim is None else Aligned(preds.movedim(dim, -1), target, dim)


def embedding_rows(
    embeddings: TensorLike, lead: tuple[int, ...], class_dim: int | None, device: torch.device
) -> Matrix:
    """As `lay_out_embeddings`, but copied into a tensor, unless that would repeat a few rows very many times."""
    matrix = lay_out_embeddings(embeddings, lead, class_dim, device)
    if isinstance(matrix, IndexedRows) and matrix.source.ndim > 2:
        return matrix.source.flatten(0, -2)
    if is_traced() or math.prod(matrix.shape) <= MOST_REPEATED_ENTRIES:
        return dense(matrix)
    return matrix


def lay_out_embeddings(
    embeddings: TensorLike, lead: tuple[int, ...], class_dim: int | None, device: torch.device
) -> Matrix:
    """One embedding for each row of outputs whose leading shape is `lead`. An example's one serves all its rows."""
    matrix = torch.atleast_1d(as_tensor("embeddings", embeddings))
    matrix = matrix.to(device, torch.float32 if device.type == "mps" else None)
    if matrix.shape[0] == lead[0] and 0 not in matrix.shape[1:]:
        if is_flat(matrix) and len(lead) == 1:
            return as_matrix(matrix)
        rows = row_numbers(math.prod(lead), device)
        if len(lead) > 1 and matrix.ndim == len(lead) + 1:
            for dim in (class_dim or -1, 1, -1):
                if _without(matrix.shape, dim) == lead:
                    return IndexedRows(matrix.movedim(dim, -1), rows)
        if is_flat(matrix):
            return IndexedRows(as_matrix(matrix), rows // max(math.prod(lead[1:]), 1))
    raise ValueError(
        f"The shape of `embeddings` {tuple(matrix.shape)} does not match the predictions: expected one vector for "
        f"each of {lead}. Pool or flatten any further dimensions, or go without embeddings and set rho to a number."
    )


def columns_last(preds: Tensor, columns: int, class_dim: int | None) -> tuple[Tensor, int]:
    """Unlabelled outputs with their `columns` moved last, and the dimension that they came from."""
    if preds.ndim > 1:
        candidates = (-1, 1) if preds.ndim > 2 else (-1,)
        fitting = [dim for dim in candidates if preds.shape[dim] == columns]
        if len(fitting) > 1 and columns > 1 and class_dim is None:
            raise AmbiguousClassDim.of(preds)
        if preds.ndim > 3 and class_dim is None and is_flat(preds) and preds.shape[1] == columns:
            return as_matrix(preds), -1
        if fitting:
            dim = class_dim if class_dim is not None and class_dim in fitting else fitting[0]
            return preds.movedim(dim, -1), dim
    if columns == 1 and (preds.ndim == 1 or (preds.ndim > 1 and class_dim is not None)):
        return preds[..., None], -1
    raise ValueError(
        f"`preds` must have shape (n, {columns}), as in calibration, got {tuple(preds.shape)}. "
        "Pass the same model's outputs, with a batch dimension."
    )
