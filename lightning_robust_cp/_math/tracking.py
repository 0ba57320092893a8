"""A threshold that follows a stream of scores, so that the long-run miss rate is alpha. This goes beyond the paper.

As in adaptive conformal inference (Gibbs and Candès 2021), the level of a quantile of the recent scores follows a
*debt*: misses, minus a share alpha of the labels. As in quantile tracking (Angelopoulos, Candès and Tibshirani 2023),
the threshold goes on rising with the debt past the largest of them.

Late labels are judged by sets that an older threshold made. A debt of those misses would keep rising after the
threshold has been corrected, and the loop would swing. So `debt` counts misses against *today's* threshold, with no
delay. What the issued sets missed beyond that is the `late_debt`, and it moves into `debt` at a limited pace.

The issued sets' miss rate after T labels is exactly alpha + (debt + late_debt) / T. A large debt lifts the threshold
above every score, and a large credit sinks it below. So with bounded scores and delays, the sum is of order sqrt(T).
"""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch

# Short windows follow a drift, and long ones are steady. Each counts by how well it has predicted of late.
_WINDOWS = (50, 200, 800)
_THINNING = 4  # one more window, as large as the last, takes only every so many scores
_LOSS_MEMORY = 500  # labels
_PREFERENCE = 3  # a window whose loss is a third larger than the best has 1/e of its weight
# The debt at which the threshold is the largest recent score, in standard deviations of one label's miss. It grows
# with the root of the labels up to a limit: a long stream can afford to sit out a burst, which keeps its sets small.
_DEBT_UNIT = 40
_DOUBLING = 1500  # labels
_MOST_GROWTH = 4
# The late debt moves within about sqrt(_PATIENCE * labels) labels, which in the end is longer than any delay.
_PATIENCE = 200
# Its pace for each label, in units of alpha. Above 1, the threshold rises though nothing is missed. Credit is spent
# slowly, so that the two never chase each other, unless it has grown far beyond what a delay explains.
_FASTEST_REPAYING = 1.1
_FASTEST_SPENDING = 0.15
_PATIENCE_WITH_CREDIT = 20
# Over its first labels, the level eases from the robust one to 1 - alpha, and a few misses are saved up. That
# reserve is what lets a stream with few or late labels absorb a burst.
_EASING = 200  # labels
_LARGEST_RESERVE = 6  # misses
_LARGEST_THRESHOLD = 1e30  # finite in float32


def _spread_of(scores: np.ndarray) -> float:
    """A positive step on the scale of the scores, however alike they are."""
    typical = float(np.quantile(scores, 0.9) - np.median(scores))
    return typical or float(np.ptp(scores)) or float(np.abs(scores).max()) or 1.0


def _evenly(values: np.ndarray, count: int) -> np.ndarray:
    if len(values) <= count:
        return values
    return values[np.linspace(0, len(values) - 1, count).round().astype(int)]


@dataclass(frozen=True, eq=False)
class Tracker:
    """One threshold with its state. `updated` gives a new tracker, so a failed update changes nothing.

    Attributes:
        alpha: The miss rate to reach.
        can_miss_all: False if sets are never empty, so that no threshold, however low, forces a miss.
        threshold: Today's.
        first_miss_rate: The share of the calibration scores above the first threshold.
        spread: How far the threshold moves past the recent scores for each unit of debt, at least.
        recent: The latest finite scores, the oldest first.
        losses: The discounted quantile loss of each window.
        thinned: Every few of the finite scores, from further back.
        debt: What steers the threshold.
        late_debt: The rest of the issued sets' misses so far, minus alpha times `labels`.
        last_infinite: The number of labels when a score was last infinite, if one ever was.
        labels: The number of labels so far.
        updates: The number of batches that they came in.
    """

    alpha: float
    can_miss_all: bool
    threshold: float
    first_miss_rate: float
    spread: float
    recent: np.ndarray
    thinned: np.ndarray
    losses: np.ndarray
    debt: float = 0.0
    late_debt: float = 0.0
    last_infinite: float | None = None
    labels: float = 0.0
    updates: int = 0

    @classmethod
    def start(cls, scores: np.ndarray, threshold: float, alpha: float, can_miss_all: bool) -> "Tracker":
        """Begin at `threshold`, or at the largest of the calibration `scores` if it is infinite."""
        finite = scores[np.isfinite(scores)]
        if len(finite) == 0:
            finite = np.zeros(1)
        threshold = min(threshold, float(finite.max()))
        first_miss_rate = min(float((finite > threshold).mean()), alpha)
        # Calibration rows may be sorted, so each window gets some from everywhere.
        recent = _evenly(finite, _WINDOWS[-1])
        recent = recent[np.argsort(np.arange(len(recent)) * (math.sqrt(5) - 1) / 2 % 1)]
        losses = np.zeros(len(_WINDOWS) + 1)
        return cls(alpha, can_miss_all, threshold, first_miss_rate, _spread_of(finite), recent, recent, losses)

    def _quantiles(self, level: float) -> np.ndarray:
        windows = [*(self.recent[-size:] for size in _WINDOWS), self.thinned]
        return np.array([np.quantile(window, level) for window in windows])

    def growth(self) -> float:
        return min(math.sqrt(1 + 3 * self.labels / _DOUBLING), _MOST_GROWTH)

    def debt_unit(self) -> float:
        # With large batches, a smaller unit would correct each error more than fully.
        mean_batch = self.labels / self.updates
        return max(self.growth() * _DEBT_UNIT * math.sqrt(self.alpha * (1 - self.alpha)), 2 * self.alpha * mean_batch)

    def reserve(self) -> float:
        return min(60 * self.alpha, _LARGEST_RESERVE) * -math.expm1(-2 * self.labels / _EASING)

    def next_threshold(self) -> float:
        pressure = (self.debt + self.reserve()) / self.debt_unit()
        if pressure > 1 and self.last_infinite is not None and self.labels - self.last_infinite < _WINDOWS[1]:
            return math.inf  # no other threshold covers a label of probability 0
        usual = self.alpha + (self.first_miss_rate - self.alpha) * math.exp(-self.labels / _EASING)
        to_miss_all = math.log(self.alpha)  # the pressure at which the miss rate below is 1
        if pressure > 0:
            miss_rate = usual * max(1 - pressure, 0)
        else:
            miss_rate = usual * math.exp(-max(pressure, to_miss_all))
        weights = np.exp(-_PREFERENCE * (self.losses - self.losses.min()) / max(self.losses.min(), 1e-300))
        quantiles = self._quantiles(1 - min(miss_rate, 1))
        # Written as a correction, so that equal quantiles give exactly that value, and a tie stays covered.
        threshold = float(quantiles[0] + weights @ (quantiles - quantiles[0]) / weights.sum())
        step = max(self.spread, abs(threshold - float(np.median(self.recent))))
        if pressure > 1:
            threshold += step * (pressure - 1)
        elif pressure < to_miss_all:
            threshold += step * (pressure - to_miss_all)
        return min(max(threshold, -_LARGEST_THRESHOLD), _LARGEST_THRESHOLD)

    def _moving(self, late_debt: float, labels: float) -> float:
        """How much of the late debt moves into `debt` with so many labels."""
        share = min(labels / math.sqrt(_PATIENCE * (_PATIENCE + self.labels + labels)), 1)
        lowest = min(-_FASTEST_SPENDING * self.alpha * labels, late_debt * share / _PATIENCE_WITH_CREDIT)
        return min(max(late_debt * share, lowest), _FASTEST_REPAYING * self.alpha * labels)

    def updated(self, scores: np.ndarray, issued_misses: float, todays_misses: float, labels: float) -> "Tracker":
        """The tracker after a batch of `labels` with these `scores`."""
        # One large batch must not push everything else out of the windows.
        finite = _evenly(scores[np.isfinite(scores)], _WINDOWS[1])
        excess = finite - self._quantiles(1 - self.alpha)[:, None]
        new_losses = np.maximum((1 - self.alpha) * excess, -self.alpha * excess).sum(axis=1)
        late_debt = self.late_debt + issued_misses - todays_misses
        moving = self._moving(late_debt, labels)
        tracker = replace(
            self,
            thinned=np.concatenate([self.thinned, finite[-int(self.labels) % _THINNING :: _THINNING]])[-_WINDOWS[-1] :],
            recent=np.concatenate([self.recent, finite])[-_WINDOWS[-1] :],
            losses=self.losses * (1 - 1 / _LOSS_MEMORY) ** len(finite) + new_losses,
            debt=self.debt + todays_misses - self.alpha * labels + moving,
            late_debt=late_debt - moving,
            last_infinite=self.labels + labels if np.isposinf(scores).any() else self.last_infinite,
            labels=self.labels + labels,
            updates=self.updates + 1,
        )
        if not self.can_miss_all:  # credit that could never be spent would delay the answer to the next drift
            most = tracker.reserve() + tracker.debt_unit() / tracker.growth()
            tracker = replace(tracker, debt=max(tracker.debt, -most), late_debt=max(tracker.late_debt, -most))
        return replace(tracker, threshold=tracker.next_threshold())

    def to_state(self) -> dict[str, Any]:
        windows = {name: torch.from_numpy(getattr(self, name).copy()) for name in ("recent", "thinned")}
        return {**asdict(self), **windows, "losses": self.losses.tolist()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Tracker":
        if "thinned" not in state:  # format version 2: it starts as a copy of the longest window
            state = {**state, "thinned": state["recent"], "losses": [*state["losses"], state["losses"][-1]]}
        windows = {name: state[name].cpu().numpy() for name in ("recent", "thinned")}
        return cls(**{**state, **windows, "losses": np.array(state["losses"])})
