import math

import onnxruntime
import pytest
import torch
from torch import nn

from lightning_robust_cp import calibrate, scores
from lightning_robust_cp._math.random import _bits_by_arithmetic
from tests.helpers import classification, heteroskedastic
from tests.tasks.simulation import inside


def classes(sharpness=1, **options):
    logits, labels, _ = classification(classes=4)
    new = sharpness * classification(300, classes=4, seed=1)[0]
    new[::7, 0] = -math.inf
    if sharpness > 1:  # the scores of such a model are far below float64's resolution at 1
        logits, labels = sharpness * logits, logits.argmax(1)
        options["alpha"] = 0.6
    # Repeated rows get draws of their own, and equal logits rank by their class.
    return calibrate(logits, labels, rho=0.01, **options), torch.cat([new, new[:3].repeat(20, 1), new.round()])


def joint_intervals():
    preds, target = (torch.stack([values, 3 * values], dim=1) for values in heteroskedastic()[:2])
    return calibrate(preds, target, rho=0.01, joint=True), preds + 1


def tags():
    logits = torch.randn(400, 4)
    return calibrate(logits, logits + torch.randn(400, 4) > 0, rho=0.01, task="multilabel"), logits + 0.1


def tied_targets(dtype):
    cents = torch.randint(300, (4000,), dtype=torch.float64)
    return (cents / 100).to(dtype), (cents + torch.randint(-2, 3, (4000,))) / 100


def tied_intervals(dtype):
    preds, target = tied_targets(dtype)
    return calibrate(preds, target, rho=0), preds


def tied_labels():
    """A model with few distinct outputs has many ties, and the runtime's `exp` and `log` round otherwise."""
    logits = torch.randn(6, 4)[torch.randint(6, (2000,))]
    return calibrate(logits, torch.randint(4, (2000,)), rho=0, alpha=0.4, per_class=True), logits


CASES = {
    "nll": lambda: classes(per_class=True, non_empty=True),
    "lac": lambda: classes(30, score="lac"),
    "margin": lambda: classes(score="margin"),
    "aps": lambda: classes(score="aps"),
    "raps": lambda: classes(score=scores.RAPS(randomized=False)),
    "saps": lambda: classes(score=scores.SAPS(randomized=False)),
    "joint": joint_intervals,
    "multilabel": tags,
    "tied labels": tied_labels,
    "tied targets, float16": lambda: tied_intervals(torch.float16),
    "tied targets, float32": lambda: tied_intervals(torch.float32),
    "tied targets, float64": lambda: tied_intervals(torch.float64),
}


class SideBySide(nn.ModuleList):
    def forward(self, inputs):
        return [predictor(preds) for predictor, preds in zip(self, inputs, strict=True)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_onnxruntime_and_a_trace_give_the_same_sets_for_any_batch_size():
    """All cases share one graph, since each export takes a second to start."""
    predictors, inputs = zip(*(make() for make in CASES.values()), strict=True)
    model = SideBySide(predictors).eval()
    examples = [preds[:8] for preds in inputs]
    free_batches = [{0: torch.export.Dim.DYNAMIC}] * len(inputs)
    torch.onnx.export(model, (examples,), "sets.onnx", dynamic_shapes=(free_batches,), dynamo=True)
    session = onnxruntime.InferenceSession("sets.onnx", providers=["CPUExecutionProvider"])
    trace = torch.jit.trace(lambda *batches: tuple(model(batches)), tuple(examples))
    for batches in (inputs, [preds[:1] for preds in inputs]):
        given = {slot.name: batch.numpy() for slot, batch in zip(session.get_inputs(), batches, strict=True)}
        for found in (map(torch.from_numpy, session.run(None, given)), trace(*batches)):
            results = zip(CASES, found, model(batches), strict=True)
            assert [case for case, sets, expected in results if not torch.equal(sets, expected)] == []


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
def test_no_target_that_is_tied_with_the_threshold_is_lost(dtype):
    preds, target = tied_targets(dtype)
    predictor = calibrate(preds, target, rho=0)
    assert inside(predictor(preds), target)[predictor.scores(preds, target) <= predictor.threshold].all()


def test_bits_by_arithmetic_are_the_bits():
    values = torch.randint(-(2**31), 2**31, (100_000,), dtype=torch.int32).view(torch.float32)
    edges = torch.tensor([0.0, -0.0, 1, 2, -0.5, 2**-126, 2**-149, 1 - 2**-24, 3.4028235e38, math.inf, -math.inf])
    values = torch.cat([values[~values.isnan()], edges])
    assert torch.equal(_bits_by_arithmetic(values), values.view(torch.int32).long())


class ByStratum(nn.Module):
    def __init__(self, *predictors):
        super().__init__()
        self.predictors = nn.ModuleList(predictors)

    def forward(self, logits, strata):
        classes, bounds = self.predictors
        return classes(logits, strata=strata), bounds(logits[:, 0], strata=strata)


@pytest.mark.filterwarnings("ignore")
def test_onnxruntime_gives_each_stratum_its_sets_and_one_sided_bounds():
    logits, labels, embeddings = classification(classes=4)
    strata = torch.tensor([2**40, -3, 5])[torch.arange(600) % 3]
    model = ByStratum(
        calibrate(logits, labels, rho=0.01, score="aps", max_growth=2, strata=strata),
        calibrate(logits[:, 0], embeddings[:, 0], rho=0.01, score="upper", strata=strata),
    ).eval()
    rows = {0: torch.export.Dim.DYNAMIC}
    torch.onnx.export(model, (logits[:8], strata[:8]), "sets.onnx", dynamic_shapes=(rows, rows), dynamo=True)
    strata[::7] = 99  # never seen
    found = onnxruntime.InferenceSession("sets.onnx").run(None, {"logits": logits.numpy(), "strata": strata.numpy()})
    assert all(map(torch.equal, map(torch.from_numpy, found), model(logits, strata)))


@pytest.mark.filterwarnings("ignore")
def test_a_graph_refuses_numbers_for_strata_that_have_names():
    predictor = calibrate(torch.zeros(20), torch.randn(20), rho=0, strata=["a", "b"] * 10)
    with pytest.raises(ValueError, match="Calibrate with integer ids"):
        torch.jit.trace(lambda strata: predictor(torch.zeros(2), strata=strata), torch.arange(2))
