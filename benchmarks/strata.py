"""What many strata cost, and whether strata, weights, p-values and one-sided bounds agree with crepes at rho = 0."""

import importlib.util
from functools import partial

import numpy as np
import torch
from torch import Tensor

from benchmarks.measure import ROWS, compare, outputs
from lightning_robust_cp import calibrate

# crepes truncates (1 - 0.9) * (n + 1) in floats, and so takes one rank too many wherever that should be a whole number.
_LEVEL = 0.9 - 1e-12


def _calibrate_and_predict(preds: Tensor, target: Tensor, strata: object) -> Tensor:
    return calibrate(preds, target, rho=0.01, strata=strata)(preds, strata=strata)


def _cost() -> None:
    logits, labels, _ = outputs(width=1)
    many = torch.randint(1000, (ROWS,))
    tasks = {"1000 classes": (logits, labels), "regression": (logits[:, 0].clone(), logits[:, 1].clone())}
    for task, rows in tasks.items():
        for kind, spelled in (("numbers", lambda ids: ids), ("names", lambda ids: [f"site {n}" for n in ids.tolist()])):
            work = partial(_calibrate_and_predict, *rows)
            compare(
                f"1000 strata / one, {task}, {kind}", partial(work, spelled(many)), partial(work, spelled(0 * many))
            )


def _report(name: str, ours: Tensor, theirs: np.ndarray) -> None:
    is_same = ours.numpy() == theirs
    print(
        f"{name}: largest difference from crepes {np.abs(ours.numpy()[~is_same] - theirs[~is_same]).max(initial=0):.1e}"
    )


def _against_crepes() -> None:
    from crepes import ConformalClassifier, ConformalPredictiveSystem, ConformalRegressor

    rng = np.random.default_rng(0)
    strata, new_strata = rng.integers(5, size=(2, 2000))
    preds, new_preds = rng.normal(size=(2, 2000))
    residuals = (1 + strata) * rng.normal(size=2000)
    ours = partial(calibrate, preds, preds + residuals, rho=0)

    theirs = ConformalRegressor().fit(residuals, bins=strata).predict_int(new_preds, bins=new_strata, confidence=_LEVEL)
    _report("strata", ours(strata=strata)(new_preds, strata=new_strata), theirs)

    system = ConformalPredictiveSystem().fit(residuals)
    _report("upper", ours(score="upper")(new_preds)[:, 1], system.predict_percentiles(new_preds, higher_percentiles=90))
    _report("lower", ours(score="lower")(new_preds)[:, 0], system.predict_percentiles(new_preds, lower_percentiles=10))

    # crepes has no weights. A whole weight is so many copies of a row, and the new row's copy is its own.
    copies = rng.integers(4, size=2000)
    theirs = ConformalRegressor().fit(residuals.repeat(copies)).predict_int(new_preds, confidence=_LEVEL)
    _report("weights", ours(weights=copies)(new_preds, weights=1), theirs)

    probs, new_probs = rng.dirichlet(np.ones(4), size=(2, 2000))
    labels = rng.integers(4, size=2000)
    classifier = ConformalClassifier().fit(1 - probs[range(2000), labels], bins=strata)
    p_values = calibrate(probs, labels, rho=0, score="lac", strata=strata).p_values(new_probs, strata=new_strata)
    _report("p-values in strata", p_values, classifier.predict_p(1 - new_probs, bins=new_strata, smoothing=False))


def main() -> None:
    _cost()
    if importlib.util.find_spec("crepes") is None:
        print("crepes is not installed: skipped")
        return
    _against_crepes()
