"""Dismisses, without sorting, the directions whose slabs certainly tolerate some misses.

A histogram of a direction bounds the position of each miss in its order. The positions are then cut into *cells* of
equally many rows, and each run of cells stands for all slabs that start in its first cell and stop in its last. It is
charged with every miss that may lie in it, and credited with the fewest rows that such a slab has.
"""

from fractions import Fraction

import torch
from torch import Tensor

from lightning_robust_cp._math.numerics import map_chunks

# Finer bins and cells dismiss more directions, and cost more. Neither changes a result.
_BINS_PER_CELL = 2
_CELLS_PER_SLAB = 256


def _counts_below(index: Tensor, length: int) -> Tensor:
    """For each row and each number up to `length`, how many of the row's entries are smaller."""
    counts = torch.zeros(len(index), length + 1, dtype=torch.int32, device=index.device)
    counts[:, 1:].scatter_add_(1, index, counts.new_ones(()).expand_as(index))
    return counts.cumsum_(dim=1)


def _position_bounds(projections: Tensor, missed: Tensor, bins: int) -> tuple[Tensor, Tensor]:
    """The lowest and highest position that each miss can have in the order of each direction."""
    values = projections.index_select(1, missed)
    low = values.amin(dim=1, keepdim=True).nan_to_num(0, 0, 0)
    high = values.amax(dim=1, keepdim=True).nan_to_num(0, 0, 0)
    scale = (bins / (high - low)).clamp_(1e-30, 1e30)

    def bin_of(values: Tensor, part: slice) -> Tensor:
        return (values[part] - low[part]).mul_(scale[part]).clamp_(0, bins - 1).long()

    rows_below = map_chunks(lambda part: _counts_below(bin_of(projections, part), bins), projections)
    miss_bins = bin_of(values, slice(None))
    return rows_below.gather(1, miss_bins), rows_below[:, 1:].gather(1, miss_bins) - 1


def may_fail(projections: Tensor, missed: Tensor, alpha: Fraction, size: int) -> Tensor:
    """False for each of `projections` (k, n) whose slabs of `size` rows or more all tolerate the rows `missed`."""
    cell_rows = max(1, size // _CELLS_PER_SLAB)
    cells = (projections.shape[1] - 1) // cell_rows + 1
    lowest, highest = _position_bounds(projections, missed, _BINS_PER_CELL * cells)
    cell_of = torch.arange(projections.shape[1], device=projections.device) // cell_rows
    may_be_up_to = _counts_below(cell_of[lowest], cells)[:, 1:].long()
    must_be_before = _counts_below(cell_of[highest], cells)[:, :-1].long()

    # As in `largest_excess`. A slab has at least the last row of its first cell, and the first row of its last.
    first_row = torch.arange(cells, device=projections.device) * cell_rows
    stop_height = may_be_up_to * alpha.denominator - (first_row + 1) * alpha.numerator
    start_height = must_be_before * alpha.denominator - (first_row + cell_rows - 1) * alpha.numerator
    reach = (size - 1) // cell_rows
    lowest_start = start_height[:, : cells - reach].cummin(dim=1).values
    return (stop_height[:, reach:] - lowest_start).amax(dim=1) > 0
