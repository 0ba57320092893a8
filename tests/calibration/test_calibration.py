import math
import random

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F

from lightning_robust_cp import calibrate, evaluate, functional
from lightning_robust_cp._tasks import likeliest, shapes
from tests.helpers import assert_same_calibration, classification, heteroskedastic

ESTIMATORS = ["regression", "classification", "sampling", "kernel", "covariates"]


@pytest.mark.parametrize("divergence", ["chi2", "kl", "tv", lambda t: (t**0.5 - 1) ** 2])
@pytest.mark.parametrize("rho", [0.0, 0.02, *ESTIMATORS])
def test_the_threshold_is_always_the_robust_threshold_of_rho(rho, divergence):
    logits, labels, embeddings = classification()
    predictor = calibrate(logits.round(), labels, embeddings, rho=rho, divergence=divergence)
    scores = predictor.calibration_scores
    assert predictor.threshold == functional.robust_threshold(scores, 0.1, predictor.rho, divergence)
    assert predictor.threshold >= predictor.standard_threshold == functional.robust_threshold(scores, 0.1, 0)


def with_ignored_rows(logits, labels, embeddings):
    keep = torch.arange(2 * len(labels)) % 2 == 1
    padded = [
        torch.full((len(keep), *x.shape[1:]), fill)
        for x, fill in ((logits, math.nan), (labels, -100), (embeddings, math.nan))
    ]
    for full, clean in zip(padded, (logits, labels, embeddings), strict=True):
        full[keep] = clean
    return padded


FORMS = {
    "numpy": lambda z, y, x: (z.numpy(), y.numpy(), x.numpy()),
    "reversed numpy views": lambda z, y, x: [value.flip(0).numpy()[::-1] for value in (z, y, x)],
    "lists": lambda z, y, x: (z.tolist(), y.tolist(), x.tolist()),
    "pandas": lambda z, y, x: (pd.DataFrame(z.numpy()), pd.Series(y.numpy()), pd.DataFrame(x.numpy())),
    "uint8 labels": lambda z, y, x: (z, y.byte(), x),
    "uint32 labels": lambda z, y, x: (z, y.numpy().astype(np.uint32), x),
    "float labels": lambda z, y, x: (z, y.float(), x),
    "column of labels": lambda z, y, x: (z, y[:, None], x),
    "one-hot": lambda z, y, x: (z, F.one_hot(y), x),
    "float one-hot": lambda z, y, x: (z, F.one_hot(y).float(), x),
    "ignored rows": with_ignored_rows,
    "half embeddings": lambda z, y, x: (z, y, x.half()),
    "bfloat16 embeddings": lambda z, y, x: (z, y, x.bfloat16()),
    "trailing 1x1": lambda z, y, x: (z[..., None, None], y, x[..., None, None]),
    "log-probabilities": lambda z, y, x: (z.log_softmax(1), y, x),
    "probabilities": lambda z, y, x: (z.double().softmax(1), y, x),
    "requires grad": lambda z, y, x: (z.clone().requires_grad_(), y, x),
    "tokens": lambda z, y, x: (z.view(50, 12, 5), y.view(50, 12), x.view(50, 12, 8)),
    "pixels": lambda z, y, x: (
        z.view(50, 3, 4, 5).movedim(-1, 1),
        y.view(50, 1, 3, 4),
        x.view(50, 3, 4, 8).movedim(-1, 1),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_data_as_users_have_it_gives_the_clean_result(form):
    logits, labels, embeddings = classification()
    clean = logits, labels, (embeddings * 16).round() / 16  # exact in half precision
    assert_same_calibration(calibrate(*FORMS[form](*clean)), calibrate(*clean))


@pytest.mark.parametrize("rho", ESTIMATORS)
def test_inputs_are_left_as_they_were(rho):
    data = [value.double() for value in classification()]
    copies = [value.clone() for value in data]
    calibrate(*data, rho=rho)(data[0])
    assert all(map(torch.equal, data, copies))


def test_a_single_logit_is_a_binary_classifier():
    logits, labels, embeddings = classification(classes=2)
    clean, single = calibrate(logits, labels, embeddings), logits[:, 1] - logits[:, 0]
    for preds, target, options in [
        (single, labels, {}),
        (single[:, None], labels.bool(), {}),
        (single, labels.float(), {"task": "classification"}),
        (single.double().sigmoid(), labels, {"probabilities": True}),
    ]:
        predictor = calibrate(preds, target, embeddings, **options)
        assert_same_calibration(predictor, clean)
        assert torch.equal(predictor(preds), clean(logits))


def test_a_regression_target_of_minus_100_is_kept():
    assert calibrate(torch.zeros(50), torch.full((50,), -100), rho=0, task="regression").threshold == 100


def test_per_pixel_regression_keeps_its_layout():
    preds, target, _ = heteroskedastic(600)
    predictor = calibrate(preds.view(50, 3, 4), target.view(50, 3, 4), rho=0.01, task="regression")
    assert torch.equal(predictor(preds.view(50, 3, 4)), calibrate(preds, target, rho=0.01)(preds).view(50, 3, 4, 2))


AWKWARD = {
    "absent classes": lambda z, y, x: (F.pad(z, (0, 4), value=-30.0), y, x),
    "sorted by class": lambda z, y, x: [value[y.argsort()] for value in (z, y, x)],
    "constant embeddings": lambda z, y, x: (z, y, torch.full_like(x, 0.1)),
    "duplicated embeddings": lambda z, y, x: (z, y, x[torch.arange(len(x)) % 7].repeat(1, 3)),
    "more dimensions than rows": lambda z, y, x: (z, y, torch.cat([x, torch.randn(len(x), 700)], dim=1)),
    "saturated": lambda z, y, x: (z * 1e4, y, x),
    "overflowed": lambda z, y, x: (z.masked_fill(z > 20, math.inf), y, x),
    "masked": lambda z, y, x: (z.masked_fill(z.log_softmax(1) < -5, -math.inf), y, x),
}


@pytest.mark.filterwarnings("ignore:The threshold is infinite")
@pytest.mark.parametrize("rho", ESTIMATORS)
@pytest.mark.parametrize("form", AWKWARD)
def test_awkward_data_still_covers(form, rho):
    predictor = calibrate(*AWKWARD[form](*classification()), rho=rho)
    logits, labels, _ = AWKWARD[form](*classification(3000, seed=1))
    assert math.isfinite(predictor.rho)
    assert predictor(logits)[range(3000), labels].float().mean() > 0.9 - 3 * math.sqrt(0.09 / 600)


@pytest.mark.parametrize("rho", ESTIMATORS)
def test_constant_embeddings_leave_one_slab(rho):
    logits, labels, _ = classification(3001)
    assert calibrate(logits, labels, torch.full((3001, 37), 0.1), rho=rho).rho < 0.005


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
def test_scores_stay_distinct_on_a_confident_model(dtype):
    gaps = torch.arange(20.0, 220.0)
    logits = torch.stack([gaps, torch.zeros(200)], dim=1).to(dtype)
    scores = calibrate(logits, torch.zeros(200, dtype=torch.long), rho=0).calibration_scores
    torch.testing.assert_close(scores, (-gaps.double()).exp().log1p(), rtol=1e-12, atol=0)


def poisoned(values, bad=math.nan):
    return values.index_fill(0, torch.tensor([3]), bad)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda z, y, x: (poisoned(z), y, x), "`preds` contains NaN in 1 of 600 rows, first in row 3"),
        (lambda z, y, x: (poisoned(z, -math.inf), y, x), "-inf for every class"),
        (lambda z, y, x: (z, y, poisoned(x, math.inf)), "`embeddings` contains NaN or infinite"),
        (lambda z, y, x: (z[:, 0], poisoned(z[:, 1]), x), "`target` contains NaN"),
        (lambda z, y, x: (z, y + 1, x), "label 5, which is out of range"),
        (lambda z, y, x: (z, y - 1, x), "ignore_index=-1"),
        (lambda z, y, x: (z, z.softmax(1), x), "soft labels"),
        (lambda z, y, x: (z, y[1:], x), "do not match"),
        (lambda z, y, x: (z, y, x[1:]), "`embeddings`"),
        (lambda z, y, x: (z, y, x.view(-1, 2, 4)), "Pool or flatten"),
        (lambda z, y, x: (z, y), "needs `embeddings`"),
        (lambda z, y, x: (z[:0], y[:0], x[:0]), "no rows"),
        (lambda z, y, x: (z, y * 0 - 100, x), "no rows"),
        (lambda z, y, x: (z[:1], y[:1], x[:1]), "at least 2 rows"),
        (lambda z, y, x: (z[:, 0], y, x), "ambiguous"),
        (lambda z, y, x: (z[:, 0], (y > 2).float(), x), "ambiguous"),
        (lambda z, y, x: (z, z[:, 0], x), "ambiguous"),
        (lambda z, y, x: (z[:, 0].sigmoid(), y > 2, x), "probabilities=True"),
        (lambda z, y, x: (z.view(-1, 5, 5), y.view(-1, 5), x.view(-1, 5, 8)), "class_dim"),
        (lambda z, y, x: (z, ["cat"] * 600, x), "Encode strings"),
    ],
)
def test_bad_data_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        calibrate(*change(*classification()))


@pytest.mark.parametrize(
    "option",
    [
        *({"alpha": value} for value in (0, 1, 95, math.nan, "0.1")),
        *({"rho": value} for value in (-1, "svm", None, True)),
        {"delta": 0},
        {"divergence": "js"},
        {"score": "thr"},
        {"score": "cqr"},
        {"score": "aps", "task": "regression"},
        {"task": "binary"},
        {"seed": 0.5},
        {"confidence": 1},
        {"per_class": "yes"},
        {"class_dim": 0},
        {"probabilities": True},
        {"shifted": (None, None)},
    ],
    ids=str,
)
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        calibrate(*classification(), **option)


def test_too_few_rows_give_full_sets_and_a_warning():
    logits, labels, _ = classification(5)
    with pytest.warns(UserWarning, match="at least 9 samples"):
        assert calibrate(logits, labels, rho=0)(logits).all()


@pytest.mark.parametrize("rho", ESTIMATORS)
def test_no_tensor_is_made_off_the_inputs_device_and_autocast_changes_nothing(rho):
    data = classification()

    def run():
        predictor = calibrate(*data, rho=rho, score="aps", confidence=0.6)
        return predictor.threshold, predictor.adapt(data[0])(data[0]).tolist(), evaluate(predictor, *data)

    expected = run()
    with torch.device("meta"), torch.autocast("cpu", torch.bfloat16):
        assert run() == expected


@pytest.mark.parametrize("rho", ESTIMATORS)
def test_global_generators_are_untouched(rho):
    def states():
        return torch.get_rng_state().tolist(), str(np.random.get_state()), random.getstate()  # noqa: NPY002

    data, before = classification(), states()
    calibrate(*data, rho=rho, score="raps").adapt(data[0])(data[0])
    assert states() == before


@pytest.mark.parametrize("rho", ["regression", 0.01])
def test_an_images_embedding_is_not_copied_for_each_of_very_many_pixels(rho, monkeypatch):
    embeddings = torch.randn(200, 6)
    target = torch.randn(200, 20, 20) * (0.5 * embeddings[:, :1, None]).exp()
    data = (torch.zeros_like(target), target, embeddings)
    expected = calibrate(*data, rho=rho, task="regression")
    monkeypatch.setattr(shapes, "MOST_REPEATED_ENTRIES", 200_000)
    found = calibrate(*data, rho=rho, task="regression")
    assert torch.equal(found.calibration_scores, expected.calibration_scores)
    assert found.threshold == pytest.approx(expected.threshold, rel=0.05)
    evaluation = evaluate(expected, *data)
    adapted = expected.adapt(data[0], embeddings)
    monkeypatch.undo()
    assert evaluation == evaluate(expected, *data)
    assert adapted.threshold == expected.adapt(data[0], embeddings).threshold


@pytest.mark.filterwarnings("ignore:The target of")
@pytest.mark.parametrize("class_dim", [1, -1])
@pytest.mark.parametrize(
    "options",
    [
        {"ignore_index": 0},
        {"score": "aps", "max_growth": 1.1, "ignore_index": 0},
        {"score": "margin", "non_empty": True, "groups": "example"},
        {"max_growth": 1.1, "probabilities": True},
        {"max_growth": 1.1, "non_empty": True},
        {"max_growth": 1.1, "per_class": True},
    ],
    ids=str,
)
def test_scores_that_are_too_many_to_copy_give_the_same_calibration(options, class_dim, monkeypatch):
    logits = 2 * torch.randn(40, 5, 6, likeliest.FEWEST_CLASSES if options.get("score") == "aps" else 4)
    target = torch.distributions.Categorical(logits=logits).sample()
    preds = (logits.softmax(-1) if "probabilities" in options else logits).movedim(-1, class_dim).contiguous()
    expected = calibrate(preds, target, torch.eye(40), **options)
    monkeypatch.setattr("lightning_robust_cp._tasks.classification.MOST_COPIED_ENTRIES", 0)
    assert_same_calibration(calibrate(preds, target, torch.eye(40), **options), expected, tolerance=0)
    preds[3, 1, 1, 1] = torch.nan
    with pytest.raises(ValueError, match="NaN in 1 of 40 rows, first in row 3"):
        calibrate(preds, torch.ones_like(target), rho=0)
