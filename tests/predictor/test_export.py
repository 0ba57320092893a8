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


def intervals(**options):
    preds, target, _ = heteroskedastic()
    if options:
        preds, target = (torch.stack([values, 3 * values], dim=1) for values in (preds, target))
    return calibrate(preds, target, rho=0.01, **options), preds + 1


def tags():
    logits = torch.randn(400, 4)
    return calibrate(logits, logits + torch.randn(400, 4) > 0, rho=0.01, task="multilabel"), logits + 0.1


CASES = {
    "nll": lambda: classes(per_class=True, non_empty=True),
    "lac": lambda: classes(30, score="lac"),
    "margin": lambda: classes(score="margin"),
    "aps": lambda: classes(score="aps"),
    "raps": lambda: classes(score=scores.RAPS(randomized=False)),
    "saps": lambda: classes(score=scores.SAPS(randomized=False)),
    "absolute": intervals,
    "joint": lambda: intervals(joint=True),
    "multilabel": tags,
}


def exported(predictor, preds):
    """The predictor as a function that onnxruntime computes."""
    free_batch = ({0: torch.export.Dim.DYNAMIC},)
    model = nn.Sequential(predictor).eval()
    torch.onnx.export(model, (preds[:8],), "sets.onnx", input_names=["preds"], dynamic_shapes=free_batch, dynamo=True)
    session = onnxruntime.InferenceSession("sets.onnx", providers=["CPUExecutionProvider"])
    return lambda batch: torch.from_numpy(session.run(None, {"preds": batch.numpy()})[0])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", CASES)
def test_onnxruntime_and_a_trace_give_the_same_sets_for_any_batch_size(case):
    predictor, preds = CASES[case]()
    for graph in (exported(predictor, preds), torch.jit.trace(lambda batch: predictor(batch), preds[:8])):
        for batch in (preds, preds[:1]):
            assert torch.equal(graph(batch), predictor(batch))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
def test_onnxruntime_loses_no_target_that_is_tied_with_the_threshold(dtype):
    cents = torch.randint(300, (4000,), dtype=torch.float64)
    preds, target = (cents / 100).to(dtype), (cents + torch.randint(-2, 3, (4000,))) / 100
    predictor = calibrate(preds, target, rho=0)
    bounds = exported(predictor, preds)(preds)
    assert inside(bounds, target)[predictor.scores(preds, target) <= predictor.threshold].all()
    assert torch.equal(bounds, predictor(preds))


@pytest.mark.filterwarnings("ignore")
def test_onnxruntime_loses_no_label_that_is_tied_with_the_threshold():
    """A model with few distinct outputs has many ties, and the runtime's `exp` and `log` round otherwise."""
    logits = torch.randn(6, 4)[torch.randint(6, (2000,))]
    predictor = calibrate(logits, torch.randint(4, (2000,)), rho=0, alpha=0.4, per_class=True)
    assert torch.equal(exported(predictor, logits)(logits), predictor(logits))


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
