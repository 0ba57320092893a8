"""Solving positive definite linear systems."""

from collections.abc import Callable

import torch
from torch import Tensor

# A larger system would take gigabytes. It is never built, and is solved by its products.
LARGEST_SYSTEM = 8192
_STEPS_BETWEEN_LOOKS = 4  # each look at the error waits for the device


def solve_by_factor(factor: Tensor, right: Tensor) -> Tensor:
    """From the system's Cholesky factor L: first with L, then with L'. Each column of `right` gets a solution."""
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed:  # rounding in a float32 Gram matrix can outweigh a very small ridge
        return torch.linalg.solve(matrix, right)
    return solve_by_factor(factor, right[:, None])[:, 0]


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(dim=-1, keepdim=True)


def solve_by_products(
    times: Callable[[Tensor], Tensor],
    right: Tensor,
    most_steps: int,
    tolerance: float = 1e-5,
    guide: Callable[[Tensor], Tensor] = lambda residual: residual,
) -> tuple[Tensor, Tensor]:
    """Conjugate gradients, for one system or one for each row of `right`. Also gives which reached the `tolerance`.

    `times` multiplies by the systems. `guide` solves a similar one, which saves steps.
    """
    solution = torch.zeros_like(right)
    residual = right
    direction = guide(right)
    error = _inner(right, direction)
    allowed = tolerance**2 * error
    for step in range(most_steps):
        is_open = error > allowed
        if step and step % _STEPS_BETWEEN_LOOKS == 0 and not is_open.any():
            break
        image = times(direction)
        length = torch.where(is_open, error / _inner(direction, image), 0)
        solution = solution + length * direction
        residual = residual - length * image
        guided = guide(residual)
        last_error, error = error, _inner(residual, guided)
        direction = guided + torch.where(is_open, error / last_error, 0) * direction
    return solution, error <= allowed
