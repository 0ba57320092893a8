"""Linear fits whose ranks exchange only sums: ridge regression, and a support vector machine."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_robust_cp.functional._distributed import Ranks
from lightning_robust_cp.functional._numerics import chunks, exact_dtype, product_dtype, to_exact

_GRAM_BLOCK = 256
# Up to this many multiplications a Gram matrix costs a fraction of a second even in float64.
_SMALL_PROBLEM = 2**32
_MOST_NEWTON_STEPS = 100


class _Centred:
    """Some rows of a matrix, minus their mean over all ranks, read in chunks and never copied whole."""

    def __init__(self, matrix: Tensor, rows: Tensor, ranks: Ranks) -> None:
        self.matrix, self.rows, self.ranks, self.width = matrix, rows, ranks, matrix.shape[1]
        self.count = sum(ranks.share(len(rows)))
        small = self.count * self.width**2 <= _SMALL_PROBLEM
        self.dtype = exact_dtype(matrix.device) if small else product_dtype(matrix)
        self.mean = matrix.new_zeros(self.width, dtype=self.dtype)
        self.mean = (self.weighted_sum(to_exact(torch.ones_like(rows))) / self.count).to(self.dtype)

    def blocks(self, rows: Tensor, elements: int = 2**19) -> Iterator[tuple[slice, Tensor]]:
        """Chunks of `rows`. Each overwrites the one before."""
        parts = list(chunks(len(rows), self.width, elements if self.matrix.device.type == "cpu" else 2**25))
        raw = self.matrix.new_empty(parts[0].stop, self.width)
        for part in parts:
            block = torch.index_select(self.matrix, 0, rows[part], out=raw[: part.stop - part.start])
            yield part, block.to(self.dtype).sub_(self.mean)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        """X' weights, over all ranks."""
        total = weights.new_zeros(self.width)
        for part, block in self.blocks(self.rows):
            total += weights[part].to(self.dtype) @ block
        return self.ranks.sum(total)

    def times(self, vector: Tensor) -> Tensor:
        """X vector, on this rank."""
        return to_exact(torch.cat([block @ vector.to(self.dtype) for _, block in self.blocks(self.rows)]))

    def gram(self, rows: Tensor) -> Tensor:
        """X' X over `rows` of all ranks. Only blocks of one triangle are multiplied, which nearly halves the work."""
        upper = self.mean.new_zeros(self.width, self.width)
        for _, block in self.blocks(rows, 2**22):
            for start in range(0, self.width, _GRAM_BLOCK):
                band = slice(start, start + _GRAM_BLOCK)
                upper[band, start:].addmm_(block[:, band].T, block[:, start:])
        upper = self.ranks.sum(upper.triu_())
        if not upper.trace().isfinite():
            raise ValueError("`embeddings` are too large to square in their precision. Scale them down.")
        return to_exact(upper.add_(upper.triu(1).T))


def _solve(matrix: Tensor, right: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed:  # rounding in a float32 Gram matrix can outweigh a very small ridge
        return torch.linalg.solve(matrix, right)
    half = torch.linalg.solve_triangular(factor, right[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]


def ridge_weights(
    features: Tensor, rows: Tensor, response: Tensor, ranks: Ranks, *, relative: float = 0.0, absolute: float = 0.0
) -> Tensor:
    """Ridge regression, with an intercept, of `response` on `features[rows]`.

    The penalty is `absolute`, plus `relative` times the mean eigenvalue of the centred Gram matrix.
    """
    data = _Centred(features, rows, ranks)
    response = to_exact(response)
    response = response - ranks.sum(response.sum()) / data.count
    # The dual system pairs rows with rows, so ranks could build it only by exchanging them.
    dual = ranks.size == 1 and data.count < data.width
    if dual:
        centred = features[rows].to(data.dtype) - data.mean
        system = to_exact(centred @ centred.T)
    else:
        system = data.gram(rows)
    if system.trace() == 0:
        return response.new_zeros(data.width)
    system.diagonal().add_(absolute + relative * system.trace() / data.width)
    return data.weighted_sum(_solve(system, response)) if dual else _solve(system, data.weighted_sum(response))


def svm_weights(features: Tensor, rows: Tensor, signs: Tensor, ranks: Ranks, *, relative: float) -> Tensor:
    """Minimise `sum(max(0, 1 - signs * (x w + b)) ** 2) + penalty * |w| ** 2`, with the penalty as in `ridge_weights`.

    Newton's method ends exactly once the rows inside the margin stop changing. After the first step, only the rows
    that entered or left the margin are multiplied.
    """
    data, signs = _Centred(features, rows, ranks), to_exact(signs)
    gram = data.gram(rows)
    penalty = relative * gram.trace() / data.width
    weights, fitted, inside = signs.new_zeros(data.width), torch.zeros_like(signs), torch.ones_like(signs).bool()
    if penalty == 0:
        return weights

    def objective(weights: Tensor, fitted: Tensor) -> Tensor:
        return ranks.sum((1 - signs * fitted).clamp(min=0).square().sum()) + penalty * weights.square().sum()

    for _ in range(_MOST_NEWTON_STEPS):
        residual = (signs - fitted) * inside
        count, total = ranks.sum(inside.sum()).clamp(min=1), ranks.sum(residual.sum())
        centre = data.weighted_sum(to_exact(inside)) / count  # eliminates the intercept from the system
        hessian = torch.addr(gram, centre, centre * -count)
        hessian.diagonal().add_(penalty)
        step = _solve(hessian, data.weighted_sum(residual) - penalty * weights - centre * total)
        moved = data.times(step) + total / count - centre @ step

        length, before = 1.0, objective(weights, fitted)
        while length > 1e-9 and objective(weights + length * step, fitted + length * moved) > before:
            length /= 2
        weights, fitted = weights + length * step, fitted + length * moved
        was_inside, inside = inside, signs * fitted < 1
        if length <= 1e-9 or (length == 1 and ranks.sum((inside != was_inside).sum()) == 0):
            break
        gram += data.gram(rows[inside & ~was_inside]).sub_(data.gram(rows[was_inside & ~inside]))
    return weights
