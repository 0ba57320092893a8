"""Rounds the bounds of intervals outwards, so that no target falls out of its interval by a last digit.

A direction is 1 for an upper bound, and -1 for a lower one. ONNX has no `nextafter`, so this is plain arithmetic.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_MARGIN = 2**-47  # 64 rounding errors of float64. A built-in score and its inverse make at most 6.


def _next_number(values: Tensor, direction: int, dtype: torch.dtype) -> Tensor:
    """The neighbour in `dtype` of float64 `values` that `dtype` can hold."""
    limits = torch.finfo(dtype)
    # The step is between 0.6 and 1.3 times the gap to the neighbour, so the sum is rounded to that neighbour.
    step = torch.maximum(values.abs() * (0.625 * limits.eps), values.new_tensor([limits.tiny]))
    return (values + direction * step).to(dtype)


def past_ties(bounds: Tensor, direction: int, admits: Callable[[Tensor], Tensor], magnitude: Tensor) -> Tensor:
    """Move those float64 bounds outwards beyond which there is a number that the score still `admits`.

    A score and its inverse are rounded separately. `magnitude` is the size of the other numbers that went into them.
    """
    is_too_tight = admits(_next_number(bounds, direction, bounds.dtype))
    wider = bounds + direction * _MARGIN * (bounds.abs() + magnitude)
    return torch.where(is_too_tight, wider, bounds)


def cast_outwards(bounds: Tensor, direction: int, dtype: torch.dtype) -> Tensor:
    """For each float64 bound, the nearest number of `dtype` that is not further inside."""
    if dtype == bounds.dtype:
        return bounds
    nearest = bounds.to(dtype)
    exact_nearest = nearest.to(bounds.dtype)
    is_inside = direction * exact_nearest < direction * bounds
    is_finite = exact_nearest.abs() < torch.inf
    return torch.where(is_inside & is_finite, _next_number(exact_nearest, direction, dtype), nearest)
