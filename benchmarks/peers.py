"""TorchCP, MAPIE and covmetrics on the same inputs. Each is optional: see docs/performance.md."""

import importlib.util
import statistics
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from torch import Tensor

from benchmarks.measure import CLASSES, outputs, peak_extra, seconds
from lightning_robust_cp import WorstSlabCoverage, calibrate, scores

ALPHA = 0.1


def ours(score: str, logits: Tensor, labels: Tensor, test: Tensor) -> Tensor:
    return calibrate(logits, labels, alpha=ALPHA, rho=0, score=score)(test)


def torchcp(score: str, logits: Tensor, labels: Tensor, test: Tensor) -> Tensor:
    from torchcp.classification import predictor
    from torchcp.classification import score as their

    split = predictor.SplitPredictor({"lac": their.LAC, "aps": their.APS}[score]())
    split.calculate_threshold(logits, labels, ALPHA)
    return split.predict_with_logits(test)


class _Softmax(ClassifierMixin, BaseEstimator):
    """MAPIE wants a fitted classifier. This one's inputs are the logits."""

    classes_, n_features_in_ = np.arange(CLASSES), CLASSES

    def fit(self, logits: np.ndarray, labels: np.ndarray) -> "_Softmax":
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def predict_proba(self, logits: np.ndarray) -> np.ndarray:
        return torch.from_numpy(logits).softmax(1).numpy()

    def predict(self, logits: np.ndarray) -> np.ndarray:
        return logits.argmax(1)


def mapie(score: str, logits: Tensor, labels: Tensor, test: Tensor) -> Tensor:
    from mapie.classification import SplitConformalClassifier

    split = SplitConformalClassifier(_Softmax(), 1 - ALPHA, score, random_state=0)
    split.conformalize(logits.numpy(), labels.numpy())
    options = {"include_last_label": "randomized"} if score == "aps" else None
    return torch.from_numpy(split.predict_set(test.numpy(), conformity_score_params=options)[1][..., 0])


def _installed(name: str) -> bool:
    found = importlib.util.find_spec(name) is not None
    if not found:
        print(f"{name} is not installed: skipped")
    return found


def _summary(sets: Tensor, labels: Tensor) -> str:
    return (
        f"coverage {sets[range(len(labels)), labels].float().mean():.4f}, size {sets.count_nonzero() / len(sets):.3f}"
    )


def _side_by_side(libraries: list[Callable[..., Tensor]]) -> None:
    logits, labels, embeddings = outputs(width=64)
    test, truth, _ = outputs(width=64, shift=0.5, seed=1)
    for score in ("lac", "aps"):
        runs = {library.__name__: partial(library, score, logits, labels, test) for library in libraries}
        sets = {name: run().bool() for name, run in runs.items()}
        rounds = [{name: seconds(run) for name, run in runs.items()} for _ in range(5 if score == "lac" else 2)]
        for name, run in runs.items():
            time, ratio = (
                statistics.median(times[name] / (times["ours"] if relative else 1) for times in rounds)
                for relative in (False, True)
            )
            differing = int((sets[name] != sets["ours"]).any(dim=1).sum())
            print(f"{score} {name}: {_summary(sets[name], truth)}, {differing} sets differ from ours,", end=" ")
            print(f"time / ours {ratio:.2f} ({time:.2f} s), peak {peak_extra(run):.0f} MB")
        robust = calibrate(logits, labels, embeddings, alpha=ALPHA, score=score)
        print(f"{score} ours, estimated rho: {_summary(robust(test), truth)}")
        print(f"{score} ours, adapted: {_summary(robust.adapt(test)(test), truth)}")


def _scores_against_torchcp() -> None:
    from torchcp.classification import score as their

    logits = 2 * torch.randn(2000, 20, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    pairs = {
        "lac": (scores.LAC(), their.LAC()),
        "margin": (scores.Margin(), their.Margin()),
        "aps": (scores.APS(False), their.APS(randomized=False)),
        "raps": (scores.RAPS(False, 0.05, 2), their.RAPS(randomized=False, penalty=0.05, kreg=2)),
        "saps": (scores.SAPS(False), their.SAPS(randomized=False)),
    }
    for name, (mine, other) in pairs.items():
        gap = (mine(logits.log_softmax(1), torch.ones(2000, 1)) - other(logits)).abs().max()
        print(f"deterministic {name}: largest difference from TorchCP's scores {gap:.1e}", end="; ")
        labels = torch.arange(2000) % 20
        own_gap = (other(logits, labels) - other(logits)[range(2000), labels]).abs().max()
        print(f"between its own calibration and prediction {own_gap:.1e}")


def _worst_slab_against_covmetrics() -> None:
    from covmetrics import WSC

    x, covered = torch.randn(2000, 64), torch.rand(2000) < 0.9
    found = {}

    def mine() -> None:
        metric = WorstSlabCoverage(0.1, 1000)
        metric.update(covered[:, None], torch.zeros(2000, dtype=torch.long), x)
        found["ours"] = float(metric.compute())

    before = [seconds(mine) for _ in range(3)]
    theirs = seconds(lambda: found.update(theirs=WSC().evaluate(x.numpy(), covered.numpy().astype(int), 0.1, M=1000)))
    time = statistics.median(before + [seconds(mine) for _ in range(3)])
    print(
        f"worst slab, covmetrics / ours: {theirs / time:.0f}; {theirs:.1f} s / {time:.3f} s; on a uniform 0.9: {found}"
    )


def main() -> None:
    peers = [peer for peer in (torchcp, mapie) if _installed(peer.__name__)]
    _side_by_side([ours, *peers])
    if torchcp in peers:
        _scores_against_torchcp()
    if _installed("covmetrics"):
        _worst_slab_against_covmetrics()
