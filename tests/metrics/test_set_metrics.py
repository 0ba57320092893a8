import math

import pytest
import torch
from torchmetrics import MetricCollection
from torchmetrics.wrappers import BootStrapper

from lightning_robust_cp import RobustCoverage, SetSize, ShiftMonitor, WorstSlabCoverage, calibrate
from tests.helpers import Model, classification, loader, make_trainer


def sample(n=400):
    return torch.rand(n, 4) < 0.8, torch.randint(4, (n,)), torch.randn(n, 3)


def collection(**options):
    return MetricCollection(
        [RobustCoverage(0.05, **options), SetSize(**options), WorstSlabCoverage(num_directions=20, **options)]
    )


def test_forward_gives_the_batch_and_compute_the_whole():
    (sets, target, _), metric = sample(), RobustCoverage(rho=0.05)

    def expected(rows):
        b = sum(bool(sets[row, target[row]]) for row in rows) / len(rows)
        return pytest.approx(b - math.sqrt(0.1 * b * (1 - b)))

    assert metric(sets[:100], target[:100]) == expected(range(100))
    assert metric(sets[100:], target[100:]) == expected(range(100, 400))
    assert metric.compute() == expected(range(400))
    metric.reset()
    metric.update(sets[:50], target[:50])
    assert metric.compute() == expected(range(50))


def test_batches_order_layout_and_ignored_rows_change_nothing():
    sets, target, x = sample()
    expected, metrics = collection()(sets, target, embeddings=x), collection()
    for rows in torch.randperm(400).split(80):
        metrics.update(sets[rows].view(8, 10, 4), target[rows].view(8, 10), embeddings=x[rows].view(8, 10, 3))
        metrics.update(sets[:5], torch.full((5,), -100), embeddings=x[:5] * math.nan)
    assert metrics.compute() == expected
    assert expected["SetSize"] == pytest.approx(sets.sum() / 400)


def test_a_collection_keeps_metrics_apart_that_agree_on_the_first_batch():
    metrics = MetricCollection({"all": RobustCoverage(), "skip": RobustCoverage(ignore_index=1)})
    sets = torch.tensor([[True, False]])
    for label in (0, 1):
        metrics.update(sets, torch.tensor([label]))
    assert metrics.compute() == {"all": 0.5, "skip": 1.0}


def test_intervals_count_their_ends_and_casting_rounds_no_state():
    metrics = MetricCollection([RobustCoverage(task="regression"), SetSize(task="regression")]).to(torch.bfloat16)
    for _ in range(300):
        metrics.update(torch.tensor([[0.0, 1.001], [2.0, 1.0], [-100, -100]]), torch.tensor([0.0, 1.5, -100]))
    assert metrics.compute() == pytest.approx({"RobustCoverage": 2 / 3, "SetSize": 1.001 / 3})


def test_the_worst_slab_reads_uniform_coverage_without_bias_and_finds_a_hard_region():
    def measure(chance):
        x = torch.randn(2000, 4)
        return WorstSlabCoverage(num_directions=100)(
            (torch.rand(2000) < chance(x))[:, None], torch.zeros(2000).long(), x
        )

    uniform = torch.stack([measure(lambda x: 0.9) for _ in range(40)]).double().numpy()
    assert uniform.mean() == pytest.approx(0.9, abs=3 * uniform.std() / 40**0.5)
    assert measure(lambda x: torch.where(x[:, 0] > 1, 0.4, 0.98)) < 0.65


def test_metrics_can_be_logged_and_plotted():
    class Logging(Model):
        def __init__(self):
            super().__init__()
            self.metrics = collection()

        def validation_step(self, batch):
            self.metrics.update(batch[0][:, :3] > 0, batch[1], embeddings=batch[0])
            self.log_dict(self.metrics)

    x, y = loader().dataset.tensors
    reference, (logged,) = collection(), make_trainer().validate(Logging(), loader(), verbose=False)
    assert logged == {name: value.item() for name, value in reference(x[:, :3] > 0, y, embeddings=x).items()}
    assert [ax.get_ylabel() for _, ax in reference.plot()] == list(reference)


@pytest.mark.filterwarnings("ignore:The ``compute`` method")
def test_no_rows_give_nan():
    assert all(value.isnan() for value in collection().compute().values())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s, y: (s * 0.7, y), "not the logits"),
        (lambda s, y: (s, y + 1), "out of range"),
        (lambda s, y: (s, y[1:]), "do not match"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        RobustCoverage().update(*change(*sample()[:2]))


@pytest.mark.parametrize("strategy", ["poisson", "multinomial"])
def test_a_bootstrap_of_the_worst_slab_is_unbiased(strategy):
    means = []
    for _ in range(8):
        metric = BootStrapper(WorstSlabCoverage(num_directions=100), 4, sampling_strategy=strategy)
        sets = (torch.rand(1000, 1) < 0.9).expand(-1, 2)
        metric.update(sets, torch.zeros(1000, dtype=torch.long), torch.randn(1000, 8))
        means.append(metric.compute()["mean"])
    assert torch.stack(means).mean() == pytest.approx(0.9, abs=0.025)


def test_the_worst_slab_of_a_few_categories_is_the_worst_category():
    site = torch.arange(3000) % 3
    sets = (torch.rand(3000) < torch.tensor([0.95, 0.6, 0.95])[site])[:, None].expand(-1, 2)
    found = WorstSlabCoverage(num_directions=10)(sets, torch.zeros_like(site), site[:, None])
    assert found == pytest.approx(0.6, abs=0.06)


@pytest.mark.parametrize("method", ["update", "forward"])
@pytest.mark.parametrize("kind", [RobustCoverage, SetSize, WorstSlabCoverage, ShiftMonitor])
def test_a_refused_batch_leaves_a_metric_as_it_was(kind, method):
    logits, labels, embeddings = classification()
    predictor = calibrate(logits, labels, embeddings, rho=0.01)
    if kind is ShiftMonitor:
        arguments, good, bad = [predictor], (logits / 2, embeddings), (logits * math.nan, embeddings)
    else:
        further = [embeddings] if kind is WorstSlabCoverage else []
        arguments, good, bad = [], (predictor(logits), labels, *further), (predictor(logits), labels + 9, *further)
    disturbed, undisturbed = kind(*arguments), kind(*arguments)
    disturbed(*good)
    undisturbed(*good)
    with pytest.raises(ValueError, match="NaN|out of range"):
        getattr(disturbed, method)(*bad)
    torch.testing.assert_close(disturbed.metric_state, undisturbed.metric_state, rtol=0, atol=0)
    assert disturbed.update_count == 1
    assert disturbed.compute() == undisturbed.compute()


def test_nan_bounds_are_refused_unless_their_target_is_missing():
    bounds, metric = torch.tensor([[0, 1], [math.nan, 2]]), SetSize(task="regression", ignore_nan=True)
    for target in (None, torch.zeros(2)):
        with pytest.raises(ValueError, match="NaN"):
            SetSize(task="regression").update(bounds, target)
    assert metric(bounds, torch.tensor([0, math.nan])) == 1
