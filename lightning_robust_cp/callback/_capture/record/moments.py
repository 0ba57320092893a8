"""The centre and the spread of a likelihood."""

from typing import Any

from torch import Tensor, distributions

# Their means may be infinite. They go by name, since older releases of torch lack one.
_HEAVY_TAILED = {"Pareto", "GeneralizedPareto", "InverseGamma", "FisherSnedecor"}


def _moment(density: Any, name: str) -> Tensor | None:
    try:
        moment = getattr(density, name)
    except Exception:  # the step never asked for it, so a library's may fail in any way
        return None
    return moment if isinstance(moment, Tensor) else None


def centre_and_spread(density: Any) -> tuple[Tensor | None, Tensor | None]:
    """The mean and the standard deviation. Where those are of no use, the mode and the scale, or else 1, stand in."""
    if isinstance(density, distributions.Cauchy | distributions.HalfCauchy):
        return getattr(density, "loc", density.scale), density.scale  # the first is the median
    centre, spread = _moment(density, "mean"), _moment(density, "stddev")
    if centre is None and isinstance(density, distributions.TransformedDistribution):
        return _transformed(density)
    scale: Tensor | float = 1.0
    if isinstance(density, distributions.StudentT):
        centre, scale = density.loc, density.scale
    elif centre is not None and any(kind.__name__ in _HEAVY_TAILED for kind in type(density).__mro__):
        centre = centre.where(centre.isfinite(), density.mode.nan_to_num())
        scale = getattr(density, "scale", getattr(density, "rate", scale))
    return centre, None if spread is None else spread.where(spread.isfinite() & (spread > 0), scale)


def _transformed(density: distributions.TransformedDistribution) -> tuple[Tensor | None, Tensor | None]:
    centre, spread = centre_and_spread(density.base_dist)
    if centre is None:
        return None, None
    transform = distributions.ComposeTransform(density.transforms)
    return transform(centre), None if spread is None else (transform(centre + spread) - transform(centre)).abs()
