import copy
import math
import pickle

import pytest
import torch
from torch import nn

from lightning_robust_cp import calibrate, functional
from tests.helpers import classification, heteroskedastic


def test_casting_copying_and_state_dicts_keep_the_threshold():
    logits, labels, embeddings = classification()
    predictor = calibrate(logits, labels, embeddings, score="lac")
    other = nn.Sequential(calibrate(logits, labels, rho=0))
    other.load_state_dict(nn.Sequential(predictor).state_dict())
    for same in (copy.deepcopy(predictor).half(), pickle.loads(pickle.dumps(predictor)).to(torch.bfloat16), other[0]):
        assert same.threshold == predictor.threshold
        assert torch.equal(same(logits), predictor(logits))


@pytest.mark.parametrize(
    "options", [{}, {"score": "raps", "non_empty": True}, {"per_class": True}, {"task": "regression"}], ids=str
)
def test_an_exported_model_gives_the_same_sets(options):
    x, regression = torch.randn(900, 4), "task" in options
    model = nn.Linear(4, 1 if regression else 3)
    predictor = calibrate(model(x), x[:, 0] if regression else x[:, :3].argmax(1), rho=0.01, **options)
    together = nn.Sequential(model, predictor)
    torch.export.save(
        torch.export.export(together, (x[:8],), dynamic_shapes=({0: torch.export.Dim("n", max=10**6)},)), "model.pt2"
    )
    assert torch.equal(torch.export.load("model.pt2").module()(x), together(x))


def test_sets_keep_the_layout_of_tokens_and_pixels():
    logits, labels, _ = classification()
    predictor = calibrate(logits, labels, rho=0)
    assert torch.equal(predictor(logits.view(50, 12, 5)), predictor(logits).view(50, 12, 5))
    assert torch.equal(
        predictor(logits.view(50, 3, 4, 5).movedim(-1, 1)), predictor(logits).view(50, 3, 4, 5).movedim(-1, 1)
    )
    assert predictor(logits[:0]).shape == (0, 5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda z: z[:, :4], r"\(n, 5\)"),
        (lambda z: z[0], "batch dimension"),
        (lambda z: z * math.nan, "NaN"),
        (lambda z: z.softmax(1), "look like probabilities"),
        (lambda z: z[:1].softmax(1), "look like probabilities"),
        (lambda z: z.view(-1, 5, 5), "class_dim"),
    ],
)
def test_outputs_that_would_give_wrong_sets_are_refused(change, message):
    logits, labels, _ = classification()
    with pytest.raises(ValueError, match=message):
        calibrate(logits, labels, rho=0)(change(logits))


def test_a_calibration_on_probabilities_refuses_logits():
    logits, labels, _ = classification()
    with pytest.raises(ValueError, match="must be probabilities"):
        calibrate(logits.softmax(1), labels, rho=0)(logits)


@pytest.mark.parametrize("options", [{"alpha": 0.2}, {"rho": 0.05}, {"confidence": 0.9}, {"per_class": True}], ids=str)
def test_rederiving_equals_calibrating_again(options):
    logits, labels, _ = classification()
    predictor = calibrate(logits, labels, rho=0.01)
    changed, direct = predictor.with_options(**options), calibrate(logits, labels, **{"rho": 0.01, **options})
    assert torch.equal(changed(logits), direct(logits))
    assert not torch.equal(changed(logits), predictor(logits))


def test_the_coverage_bound_is_that_of_the_functional():
    predictor = calibrate(*heteroskedastic(500), rho=0.02, divergence="kl")
    assert predictor.coverage_bound(0.1) == functional.coverage_bound(500, 0.1, 0.02, 0.1, "kl") < 0.9
    assert predictor.coverage_bound(0.02) >= 0.9


def test_rare_and_absent_classes_are_in_every_set():
    logits, labels, _ = classification()
    keep = (labels < 3) | ((labels == 3).cumsum(0) <= 4) & (labels == 3)
    with pytest.warns(UserWarning, match="2 of 5 classes"):
        predictor = calibrate(logits[keep], labels[keep], rho=0, per_class=True)
    assert predictor(logits).all(dim=0).tolist() == [False, False, False, True, True]
