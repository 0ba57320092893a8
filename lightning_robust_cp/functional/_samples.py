"""The divergence between two samples."""

import torch  # noqa: F401 (for the example)
from torch import Tensor

from lightning_robust_cp._checks import TensorLike, as_tensor, check_no_nan, resolve_divergence
from lightning_robust_cp._math.divergences import DivergenceLike
from lightning_robust_cp._math.two_sample import estimate_divergence
from lightning_robust_cp._table_labels import check_columns_agree


def _as_sample(name: str, values: TensorLike) -> Tensor:
    sample = as_tensor(name, values).cpu().double()
    if sample.ndim not in (1, 2) or len(sample) < 2:
        raise ValueError(f"`{name}` must have shape (n,) or (n, d) with n >= 2, got {tuple(sample.shape)}.")
    check_no_nan(name, sample)
    return sample.reshape(len(sample), -1)


def two_sample_divergence(reference: TensorLike, shifted: TensorLike, divergence: DivergenceLike = "kl") -> float:
    """Estimate D_f(shifted || reference), after Nguyen, Wainwright and Jordan (2010). The paper calls it "KL-M2".

    The log density ratio is fitted in a Gaussian kernel's function space. For KL the estimate is its mean over
    `shifted`; for any other f it is the mean of f(ratio) over `reference`. Smoothing makes large divergences read low.

    Args:
        reference: A sample (n,) or (n, d), with small d.
        shifted: A sample with the same columns.
        divergence: As for `worst_case_coverage`.

    Returns:
        An estimate of at least 0.

    Raises:
        ValueError: If a sample has fewer than two rows or holds NaN, or their columns differ.

    Examples:
        >>> reference = torch.special.ndtri((torch.arange(2000) + 0.5) / 2000)
        >>> round(two_sample_divergence(reference, reference + 0.5), 2)  # the truth is 0.125
        0.12
    """
    resolved = resolve_divergence(divergence)
    check_columns_agree({}, reference=reference, shifted=shifted)
    before = _as_sample("reference", reference)
    after = _as_sample("shifted", shifted)
    if before.shape[1] != after.shape[1]:
        raise ValueError(
            f"`reference` and `shifted` need the same columns, got {before.shape[1]} and {after.shape[1]}."
        )
    return estimate_divergence(before, after, resolved)
