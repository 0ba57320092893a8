"""The thresholds of each stratum, and how a row finds its own."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_robust_cp._math.tracing import is_traced
from lightning_robust_cp._tasks.base import SetRule
from lightning_robust_cp._tasks.strata import StratumNames, names_of

_MOST_NAMED = 5


def first_few(texts: list[str]) -> str:
    """The start of a list, as text."""
    shown = ", ".join(texts[:_MOST_NAMED])
    return shown if len(texts) <= _MOST_NAMED else f"{shown} and {len(texts) - _MOST_NAMED} more"


class ThresholdTable(NamedTuple):
    """Thresholds on the CPU, for rows without a weight.

    Attributes:
        values: A line for each stratum, and a last one for any other row. It has a column for each class or target
            that has a threshold of its own, or else one.
        names: The strata in the order of their lines. None without strata.
        numbers: The keys of `names`, as a tensor.
        rule: For the last line.
    """

    values: Tensor
    names: StratumNames | None
    numbers: Tensor
    rule: SetRule

    @classmethod
    def of(cls, values: Tensor, names: StratumNames | None, is_by_label: bool, non_empty: bool) -> "ThresholdTable":
        """From the lines of the strata, or from a single one. Any other stratum gets their largest finite threshold."""
        if names is not None:
            largest = values.masked_fill(values.isposinf(), -math.inf).amax(dim=0)
            values = torch.cat([values, largest.masked_fill(values.isposinf().all(dim=0), math.inf)[None]])
        numbers = torch.tensor(list(names or ()), dtype=torch.int64, device="cpu")
        return cls(values, names, numbers, SetRule(values[-1] if is_by_label else float(values[-1, 0]), non_empty))

    def lines_of(self, strata: Tensor) -> Tensor:
        numbers = self.numbers.to(strata.device)
        count = len(self.names or ())
        if is_traced():  # ONNX has no `searchsorted`
            return torch.where(strata[:, None] == numbers, torch.arange(count, device=strata.device), count).amin(dim=1)
        if count == 0:
            return torch.zeros_like(strata)
        ordered, order = numbers.sort()
        place = torch.searchsorted(ordered, strata.contiguous()).clamp_(max=count - 1)
        return order[place].masked_fill_(ordered[place] != strata, count)

    def rule_for(self, strata: Tensor | None) -> SetRule:
        if strata is None or self.names is None:
            return self.rule
        return SetRule(self.values, self.rule.non_empty, self.lines_of(strata))

    def by_name(self) -> dict[str, float | Tensor]:
        """A number for each stratum, or a tensor with one for each class or target."""
        lines = self.values.clone() if isinstance(self.rule.threshold, Tensor) else self.values[:, 0].tolist()
        return dict(zip((self.names or {}).values(), lines, strict=False))

    def warn_of_unseen(self, strata: Tensor | None, names: StratumNames | None) -> None:
        if strata is None or self.names is None or is_traced():
            return
        unseen = [repr(name) for name in names_of(strata[self.lines_of(strata) == len(self.names)], names).values()]
        if unseen:
            warnings.warn(
                f"The predictor has never seen the {'stratum' if len(unseen) == 1 else 'strata'} {first_few(unseen)}. "
                "Such rows get the largest finite threshold of any stratum, and nothing is promised for them. "
                "Calibrate on rows of each stratum.",
                stacklevel=3,
            )
