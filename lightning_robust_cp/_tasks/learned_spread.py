"""`score="learned_spread"`: intervals whose width follows the embedding. This goes beyond the paper.

The logarithm of the absolute residual is regressed on the embedding. A calibration row gets its spread from a fit
that left it out, and a new row from the mean of those fits.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_robust_cp._checks import TooFewRows
from lightning_robust_cp._distributed import RowShard
from lightning_robust_cp._math.indexed_rows import Matrix, dense
from lightning_robust_cp._math.numerics import map_chunks, to_exact
from lightning_robust_cp._math.random import Stream, hashed
from lightning_robust_cp._tasks.base import Scorer, exact_copy
from lightning_robust_cp._tasks.regression import IntervalScorer
from lightning_robust_cp._tasks.shapes import LabelledOutputs, Outputs
from lightning_robust_cp.shift._linear_fits import ridge_weights

_FOLDS = 5
_FEWEST_ROWS = 20
# Residuals near 0 have huge negative logarithms, and say little. This share of the median is added to each.
_FLOOR = 0.2
# The penalty is the Bayesian one if the embedding explains one part of the variance, and noise this many.
_NOISE_TO_SIGNAL = 4
_CLIPPED_SHARE = 0.005  # beyond this share of the fitted rows at either end, the spread stays as it is


class _LogSpread(NamedTuple):
    """A linear function of the embedding, held within a range so that it is never extrapolated far."""

    weights: Tensor
    intercept: float
    low: float
    high: float

    def spread(self, embeddings: Tensor) -> Tensor:
        products = _products(embeddings, self.weights)
        intercept, low, high = products.new_tensor([self.intercept, self.low, self.high])
        return (products + intercept).maximum(low).minimum(high).exp()


def _products(embeddings: Tensor, weights: Tensor) -> Tensor:
    # Not a matrix product, which a GPU may round to ten bits.
    weights = to_exact(weights, embeddings.device)
    return map_chunks(lambda part: (exact_copy(embeddings[part]) * weights).sum(dim=1), embeddings)


def _fit(embeddings: Tensor, residuals: Tensor, is_fitting: Tensor, shard: RowShard) -> _LogSpread:
    """`residuals` and `is_fitting` are for the rows of all processes."""
    fitting = residuals[is_fitting].sort().values
    typical = float(fitting[len(fitting) // 2]) or float(fitting.mean()) or 1.0
    response = (residuals + _FLOOR * typical).log()
    indices = is_fitting[shard.places].nonzero()[:, 0]
    relative = _NOISE_TO_SIGNAL * embeddings.shape[1] / len(fitting)
    weights = ridge_weights(embeddings, indices, response[shard.places[indices]], shard.processes, relative=relative)
    fitted = shard.gather(_products(embeddings, weights))[is_fitting].sort().values
    intercept = float(response[is_fitting].mean() - fitted.mean())
    clipped = int(_CLIPPED_SHARE * len(fitted))
    return _LogSpread(weights, intercept, float(fitted[clipped]) + intercept, float(fitted[-1 - clipped]) + intercept)


@dataclass(frozen=True)
class LearnedSpreadScorer(IntervalScorer):
    """`learned` holds the fields of the mean `_LogSpread`."""

    needs_embeddings = True

    @property
    def for_estimators(self) -> Scorer:
        """Plain residuals. Dividing by the spread evens out the slabs, so they would show less of the shift to come."""
        return IntervalScorer(self.score, self.columns, self.probabilities, self.seed)

    def learn(self, outputs: LabelledOutputs, shard: RowShard) -> tuple[Scorer, LabelledOutputs]:
        if shard.total < _FEWEST_ROWS:
            raise TooFewRows(f"'learned_spread' needs at least {_FEWEST_ROWS} rows, got {shard.total}. Pass more rows.")
        embeddings = _required(outputs.embeddings)
        residuals = shard.gather((exact_copy(outputs.target) - exact_copy(outputs.preds[:, 0])).abs())
        # The rows of an example or a group are alike, so they are left out together.
        units = torch.arange(shard.total, device=residuals.device)
        together = outputs.examples if outputs.groups is None else outputs.groups
        if together is not None:
            _, examples = shard.gather(together).unique(return_inverse=True)
            units = examples if examples.max() >= _FOLDS else units
        folds = hashed(torch.arange(int(units.max()) + 1, device=units.device), self.seed, Stream.FOLDS).argsort()
        fold_of_row = folds[units] % _FOLDS

        fits = [_fit(embeddings, residuals, fold_of_row != fold, shard) for fold in range(_FOLDS)]
        scale = residuals.new_empty(len(embeddings))
        for fold, fit in enumerate(fits):
            is_left_out = fold_of_row[shard.places] == fold
            scale[is_left_out] = fit.spread(embeddings[is_left_out])
        mean = {name: sum(getattr(fit, name) for fit in fits) / _FOLDS for name in _LogSpread._fields}
        mean["weights"] = torch.as_tensor(mean["weights"], device="cpu")
        return replace(self, learned=mean), outputs._replace(scale=scale)

    def with_scale(self, outputs: Outputs) -> Outputs:
        if outputs.scale is not None:
            return outputs
        embeddings = _required(outputs.embeddings)
        model = _LogSpread(**self.learned)
        if embeddings.shape[1] != len(model.weights):
            raise ValueError(
                f"`embeddings` must have {len(model.weights)} columns, as in calibration, got {embeddings.shape[1]}. "
                "Take them from the same layer."
            )
        return outputs._replace(scale=model.spread(embeddings))


def _required(embeddings: Matrix | None) -> Tensor:
    if embeddings is None:
        raise ValueError(
            "The score 'learned_spread' needs each row's embedding, from the same layer as in calibration. Pass "
            "`embeddings`, as in `predictor(preds, embeddings)`."
        )
    return dense(embeddings)
