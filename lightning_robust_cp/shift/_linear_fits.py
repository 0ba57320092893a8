"""The fits behind Algorithm 2: ridge regression, and a support vector machine. Processes exchange only sums."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_robust_cp._distributed import Processes, RowShard
from lightning_robust_cp._math.numerics import chunks, exact_dtype, product_dtype, row_chunks, to_exact
from lightning_robust_cp._math.systems import LARGEST_SYSTEM, solve, solve_by_products

_GRAM_BAND = 256
# Up to this many multiplications a Gram matrix costs a fraction of a second even in float64.
_SMALL_PROBLEM = 2**32
_MOST_GRADIENT_STEPS = 100
_MOST_NEWTON_STEPS = 100
_SHORTEST_STEP = 1e-9


def column_moments(embeddings: Tensor, shard: RowShard) -> tuple[Tensor, Tensor]:
    """The mean and variance of each column over all processes."""
    total = to_exact(embeddings.new_zeros(embeddings.shape[1]))
    squares = total.clone()
    for part in row_chunks(embeddings):
        total += to_exact(embeddings[part]).sum(dim=0)
    mean = shard.processes.sum(total) / shard.total
    for part in row_chunks(embeddings):
        squares += (embeddings[part] - mean).square_().sum(dim=0)
    return mean, shard.processes.sum(squares) / shard.total


class CentredMatrix:
    """X: the rows at ascending `indices` of a matrix, minus their mean over all processes. It is never copied whole.

    Products are in float64 if that is cheap, also for so many `repeats` of a Gram matrix's work.
    """

    def __init__(self, matrix: Tensor, indices: Tensor, processes: Processes, repeats: float = 1) -> None:
        self.matrix = matrix
        self.indices = indices
        self.processes = processes
        self.width = matrix.shape[1]
        self.count = sum(processes.share(len(indices)))
        is_small = repeats * self.count * self.width**2 <= _SMALL_PROBLEM
        self.dtype = exact_dtype(matrix.device) if is_small else product_dtype(matrix)
        # With a mean of 0, the blocks are the raw rows. They are summed without a product, which TF32 would round.
        self.mean = matrix.new_zeros(self.width, dtype=self.dtype)
        total = to_exact(self.mean).clone()
        for _, block in self.blocks(indices):
            total += block.sum(dim=0)
        self.mean = (processes.sum(total) / self.count).to(self.dtype)

    def blocks(self, indices: Tensor, elements: int = 2**19) -> Iterator[tuple[slice, Tensor]]:
        """Chunks of the centred rows at `indices`. Each overwrites the one before."""
        if self.matrix.device.type != "cpu":
            elements = 2**25
        parts = list(chunks(len(indices), self.width, elements))
        chosen = self.matrix.new_empty(parts[0].stop, self.width)
        centred = chosen if chosen.dtype == self.dtype else torch.empty_like(chosen, dtype=self.dtype)
        minus_mean = -self.mean  # booleans have no subtraction
        for part in parts:
            rows = self.matrix[part]
            if len(indices) < len(self.matrix):
                rows = torch.index_select(self.matrix, 0, indices[part], out=chosen[: len(rows)])
            yield part, torch.add(rows, minus_mean, out=centred[: len(rows)])

    def weighted_sum(self, weights: Tensor) -> Tensor:
        """X' weights, over all processes. Each row of a matrix of `weights` gets its own."""
        total = weights.new_zeros(*weights.shape[:-1], self.width)
        for part, block in self.blocks(self.indices):
            total += weights[..., part].to(self.dtype) @ block
        return self.processes.sum(total)

    def times(self, vector: Tensor) -> Tensor:
        """X vector, in this process."""
        return to_exact(torch.cat([block @ vector.to(self.dtype) for _, block in self.blocks(self.indices)]))

    def gram(self, indices: Tensor) -> Tensor:
        """X' X over the rows at `indices` of all processes."""
        upper = self.mean.new_zeros(self.width, self.width)
        for _, block in self.blocks(indices, 2**22):
            _add_upper_triangle(upper, block)
        return _mirrored(self.processes.sum(upper))

    def kernel(self) -> Tensor:
        """X X', in this process."""
        n = len(self.indices)
        upper = self.mean.new_zeros(n, n)
        for columns in chunks(self.width, n, 2**20 if upper.is_cpu else 2**25):
            block = self.matrix[:, columns].index_select(0, self.indices).to(self.dtype).sub_(self.mean[columns])
            _add_upper_triangle(upper, block.T)
        return _mirrored(upper)

    def gram_times(self, vector: Tensor, indices: Tensor, masks: Tensor | None = None) -> Tensor:
        """`gram(indices) @ vector`, in one pass over the rows and without that matrix.

        With `masks` (k, len(indices)) there are k vectors, and each meets only the rows of its mask.
        """
        total = torch.zeros_like(vector)
        rounded = vector.to(self.dtype)
        for part, block in self.blocks(indices, 2**21):
            values = (block @ rounded.t()).t()  # a CPU is quicker with the tall matrix first
            total += (values if masks is None else values.mul_(masks[:, part])) @ block
        return self.processes.sum(total)

    def squared_lengths(self) -> Tensor:
        """Of this process's rows."""
        return to_exact(torch.cat([block.square_().sum(dim=1) for _, block in self.blocks(self.indices)]))

    def trace(self) -> Tensor:
        """The trace of X' X."""
        return _finite(self.processes.sum(self.squared_lengths().sum()))


def _bands(symmetric: Tensor) -> list[slice]:
    """A CPU saves nearly half of a symmetric product by taking only bands of rows, from the diagonal on."""
    rows = _GRAM_BAND if symmetric.is_cpu else len(symmetric)
    return [slice(start, start + rows) for start in range(0, len(symmetric), rows)]


def _add_upper_triangle(total: Tensor, block: Tensor) -> None:
    """Of `block' block`."""
    for band in _bands(total):
        total[band, band.start :].addmm_(block[:, band].T, block[:, band.start :])


def _mirrored(upper: Tensor) -> Tensor:
    _finite(upper.trace())
    for band in _bands(upper):
        upper[band.stop :, band] = upper[band, band.stop :].T
    return to_exact(upper)


def _finite(trace: Tensor) -> Tensor:
    if not trace.isfinite():
        raise ValueError("`embeddings` are too large to square in their precision. Scale them down.")
    return trace


def ridge_weights(
    features: Tensor,
    indices: Tensor,
    response: Tensor,
    processes: Processes,
    *,
    relative: float = 0.0,
    absolute: float = 0.0,
    steps: int | None = None,
) -> Tensor:
    """Ridge regression, with an intercept, of `response` on `features[indices]`.

    The penalty is `absolute`, plus `relative` times the mean eigenvalue of the centred Gram matrix. With `steps`, the
    result is rough: that many steps of conjugate gradients.
    """
    # Centring both sides takes the intercept out of the problem.
    data = CentredMatrix(features, indices, processes)
    response = to_exact(response)
    response = response - processes.sum(response.sum()) / data.count
    # w = (X'X + penalty)^-1 X'y is also X' (XX' + penalty)^-1 y, which is smaller with fewer rows than columns.
    # That dual system pairs rows with rows, so several processes could build it only by exchanging them.
    is_dual = processes.size == 1 and data.count < data.width
    if steps is not None or (data.count if is_dual else data.width) > LARGEST_SYSTEM:
        penalty = absolute + relative * data.trace() / data.width
        return solve_by_products(
            lambda vector: data.gram_times(vector, indices) + penalty * vector,
            data.weighted_sum(response),
            steps or _MOST_GRADIENT_STEPS,
        )[0]
    system = data.kernel() if is_dual else data.gram(indices)
    if system.trace() == 0:
        return response.new_zeros(data.width)
    # Both systems have the same trace: the sum of the eigenvalues.
    system.diagonal().add_(absolute + relative * system.trace() / data.width)
    if is_dual:
        return data.weighted_sum(solve(system, response))
    return solve(system, data.weighted_sum(response))


class _MarginSystem:
    """The Newton system of the rows inside the margin. Its Gram matrix is kept up to date, unless it is too large."""

    def __init__(self, data: CentredMatrix, relative: float) -> None:
        self.data = data
        self.inside = torch.ones_like(data.indices, dtype=torch.bool)
        self.gram = data.gram(data.indices) if data.width <= LARGEST_SYSTEM else None
        trace = data.trace() if self.gram is None else self.gram.trace()
        self.penalty = relative * trace / data.width

    def move_to(self, inside: Tensor) -> None:
        """Only the rows that entered or left the margin are multiplied."""
        if self.gram is not None:
            entered = self.data.gram(self.data.indices[inside & ~self.inside])
            left = self.data.gram(self.data.indices[self.inside & ~inside])
            self.gram += entered.sub_(left)
        self.inside = inside

    def solve(self, centre: Tensor, count: Tensor, right: Tensor) -> Tensor:
        """`centre` is the mean of the `count` rows inside."""
        if self.gram is not None:
            hessian = torch.addr(self.gram, centre, centre * -count)
            hessian.diagonal().add_(self.penalty)
            return solve(hessian, right)
        rows = self.data.indices[self.inside]

        def times(vector: Tensor) -> Tensor:
            return self.data.gram_times(vector, rows) - count * (centre @ vector) * centre + self.penalty * vector

        return solve_by_products(times, right, _MOST_GRADIENT_STEPS)[0]


def svm_weights(features: Tensor, indices: Tensor, signs: Tensor, processes: Processes, *, relative: float) -> Tensor:
    """Minimise `sum(max(0, 1 - signs * (x w + b)) ** 2) + penalty * |w| ** 2`, with the penalty as in `ridge_weights`.

    Newton's method ends exactly once the rows inside the margin stop changing.
    """
    data = CentredMatrix(features, indices, processes)
    signs = to_exact(signs)
    system = _MarginSystem(data, relative)
    penalty = system.penalty
    weights = signs.new_zeros(data.width)
    fitted = torch.zeros_like(signs)
    inside = torch.ones_like(signs).bool()
    if penalty == 0:
        return weights

    def objective(weights: Tensor, fitted: Tensor) -> Tensor:
        return processes.sum((1 - signs * fitted).clamp(min=0).square().sum()) + penalty * weights.square().sum()

    for _ in range(_MOST_NEWTON_STEPS):
        # On the rows inside the margin the loss is a square, so the Newton step is a ridge regression on those.
        residual = (signs - fitted) * inside
        count = processes.sum(inside.sum()).clamp(min=1)
        total = processes.sum(residual.sum())
        centre = data.weighted_sum(to_exact(inside)) / count  # eliminates the intercept from the system
        step = system.solve(centre, count, data.weighted_sum(residual) - penalty * weights - centre * total)
        moved = data.times(step) + total / count - centre @ step

        length = 1.0
        before = objective(weights, fitted)
        while length > _SHORTEST_STEP and objective(weights + length * step, fitted + length * moved) > before:
            length /= 2
        weights = weights + length * step
        fitted = fitted + length * moved
        was_inside = inside
        inside = signs * fitted < 1
        if length <= _SHORTEST_STEP or (length == 1 and processes.sum((inside != was_inside).sum()) == 0):
            break
        system.move_to(inside)
    return weights
