"""Runs every scenario in one process and in two gloo processes, and saves the results for test_distributed.py."""

import itertools
import math
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset
from torchmetrics import MetricCollection

from lightning_robust_cp import (
    RobustConformalCallback,
    RobustCoverage,
    RobustPredictor,
    SetSize,
    ShiftMonitor,
    WorstSlabCoverage,
    calibrate,
    shift,
)
from lightning_robust_cp.callback._collection import condenser
from lightning_robust_cp.shift import _linear_fits
from tests.helpers import Model, classification, dataset, loader, make_trainer

FEW_SPLITS = shift.RegressionDirection(splits=2)  # each split waits for several exchanges


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows)


class Poisoned(Model):
    def validation_step(self, batch):
        self(batch[0] * (math.nan if self.global_rank == 1 and self.current_epoch == 0 else 1))


class Unclear(Model):
    def validation_step(self, batch):
        for _ in range(1 + self.global_rank):
            self(batch[0])


class Masking(Model):
    """Rows of an example are its tokens, of which the step takes some, in another order. It skips no example."""

    def validation_step(self, batch):
        x, y = batch
        tokens = torch.stack([x, -x, 2 * x])
        real = tokens[..., 0] > -0.5
        logits = self(tokens.flatten(0, 1))
        torch.nn.functional.cross_entropy(logits[real.flatten()], y.expand(3, -1)[real])

    test_step = validation_step


class PartlyLabelled(Model):
    def validation_step(self, batch):
        x, y = batch
        logits, is_labelled = self(x), x[:, 0] > 0
        if is_labelled.any():
            torch.nn.functional.cross_entropy(logits[is_labelled], y[is_labelled])


class ChangedOnRank1(Model):
    def validation_step(self, batch):
        torch.nn.functional.cross_entropy(self(batch[0]) / (1 + self.global_rank), batch[1])


class MayBeEmpty(Model):
    def __init__(self):
        super().__init__()
        self.allow_zero_length_dataloader_with_multiple_devices = True


def upper_half(sample):
    return sample.rho_for(sample.scores[sample.gather(sample.embeddings[:, 0]) > 0].quantile(0.95))


def failing_once_on_rank_1(rank, kind):
    """It fails while the other rank waits for its part of a sum."""
    gram = _linear_fits.CentredMatrix.gram
    errors = [kind("no more")] * rank

    def failing(*args):
        if errors:
            raise errors.pop()
        return gram(*args)

    return mock.patch.object(_linear_fits.CentredMatrix, "gram", failing)


@contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    yield
    torch.set_default_dtype(torch.float32)


def trainer(world, *callbacks, **options):
    environment = LightningEnvironment()
    strategy = DDPStrategy(cluster_environment=environment) if world > 1 else "auto"
    return make_trainer(*callbacks, devices=world, strategy=strategy, **options)


def scenarios(rank, world):
    size, rows = 64 if world == 1 else 17, list(dataset())

    def run(val=None, model=Model, trainer_options=None, test=None, loses_embeddings=False, is_tested=True, **options):
        torch.manual_seed(0)
        options.setdefault("rho", FEW_SPLITS)
        options.setdefault("log_online", test is not None)
        model, callback = model(), RobustConformalCallback(log_adapted=True, **options)
        runner = trainer(world, callback, **trainer_options or {})
        runner.validate(model, loader(batch_size=size) if val is None else val, verbose=False)
        logged = dict(runner.callback_metrics)
        if is_tested and (val is None or test is not None):
            runner.test(model, loader(203, seed=2, batch_size=size) if test is None else test, verbose=False)
        tables = callback.evaluations["val"].tables
        return {
            "scores": callback.predictor.calibration_scores,
            "logged": {**logged, **runner.callback_metrics},
            "hardest": [] if loses_embeddings else tables["hardest"]["index"],
            "strata": {
                name: torch.tensor(value) for name, value in (callback.predictor.stratum_thresholds or {}).items()
            },
            "sizes": tables["price"]["set_size"],
        }

    def error(**options):
        try:
            run(**options)
        except ValueError as raised:
            return str(raised)

    for rho in ("regression", "classification", "sampling", "kernel", "covariates", 0.01):
        yield str(rho), run(rho=rho, is_tested=rho in ("kernel", 0.01))
    for rho, failure in itertools.product(("regression", 0.01), (torch.OutOfMemoryError, NotImplementedError)):
        with failing_once_on_rank_1(rank, failure):
            found = run(rho=0.01 if rho == 0.01 else FEW_SPLITS, loses_embeddings=rho == 0.01, is_tested=False)
        yield f"{rho}, {failure.__name__}", found["scores"] if rho == 0.01 else found
    yield "balls", run(rho=shift.SampledDirections(num_directions=30, region="ball"), is_tested=False)
    yield "own estimator", run(rho=upper_half, is_tested=False)
    yield "randomised, per class", run(score="aps", rho=0.01, per_class=True, log_online=True)
    yield "capped", run(score="aps", rho=0.2, max_growth=1.1)
    yield "masked tokens", run(model=Masking)
    yield "subsample", run(max_samples=150)
    yield "wider than long", run(model=lambda: Model(nn.Sequential(nn.Linear(6, 400), nn.Tanh(), nn.Linear(400, 3))))
    yield "two samples", run([loader(batch_size=size), loader(151, 5, size, 1.0)], rho="two_sample", shifted_loader=1)
    x = dataset().tensors[0]
    yield "regression task", run(DataLoader(TensorDataset(x, x[:, 0] * x[:, 1]), size), lambda: Model(nn.Linear(6, 1)))
    spread = {"score": "learned_spread", "model": lambda: Model(nn.Linear(6, 1))}
    yield "learned spread", run(DataLoader(TensorDataset(x, x[:, 0].exp() * x[:, 1]), size), **spread)
    several = torch.stack([x[:, 0], x[:, 1] * x[:, 2], 10 * x[:, 3]], dim=1)
    patient = torch.arange(301) ** 2 % 97
    for name, target, options in (
        ("multilabel", (several > 0.3).long(), {"task": "multilabel"}),
        ("per target", several, {"per_target": True}),
        ("joint, grouped", several, {"joint": True, "group_key": 2}),
        ("groups", dataset().tensors[1], {"group_key": 2}),
    ):
        data = DataLoader(TensorDataset(x, target, patient), size)
        yield name, run(data, test=data, target_key=1, **options)
    # Row 1 is alone in its stratum, whose name only one rank sees.
    sited = [(*row, "rare" if n == 1 else f"site {n % 3}", 1.0 + n % 5) for n, row in enumerate(rows)]
    data = DataLoader(sited, size)
    yield "strata", run(data, test=data, target_key=1, strata_key=2, max_growth=1.1)
    yield "weights", run(data, test=data, target_key=1, strata_key=2, weight_key=3, log_online=False, max_growth=1.1)
    with mock.patch.object(condenser, "MOST_KEPT_BYTES", 0):
        many_classes = {"model": lambda: Model(nn.Linear(6, 1100)), "rho": 0.01, "score": "aps"}
        yield "condensed", run(**many_classes)
        yield (
            "condensed, empty rank",
            run(DataLoader(Stream([] if rank else rows), size), **{**many_classes, "score": "nll"})["scores"],
        )
    yield "repeated stream", run(DataLoader(Stream(rows), size))
    yield "no distributed sampler", run(trainer_options={"use_distributed_sampler": False})
    masked = nn.Sequential(nn.Linear(6, 3))
    masked[0].weight.data, masked[0].bias.data = torch.eye(3, 6), torch.tensor([-1e30, 0, 0])
    alike = [(x, torch.tensor(1)) for x, _ in rows[:300]]
    yield "shards that look alike", run(DataLoader(Stream(alike[rank::world]), 10), lambda: Model(masked))["scores"]
    yield "sharded stream", run(DataLoader(Stream(rows[rank::world]), 10))
    yield "empty rank", {**run(DataLoader(Stream(rows if rank == 0 else []), size)), "hardest": []}
    with default_dtype(torch.float64):
        doubled = [(x.double(), y) for x, y in rows if rank == 0]
        yield "float64, empty rank", run(DataLoader(Stream(doubled), size))["scores"]
    uneven = rows if world == 1 else (rows[:250], rows[250:])[rank]
    yield "uneven ranks", run(DataLoader(Stream(uneven), size))["scores"].sort().values
    halves = rows if world == 1 else [row for row in rows if (row[0][0] > 0) == rank]
    yield "a rank without a loss", run(DataLoader(Stream(halves), size), PartlyLabelled)["scores"].sort().values

    logits, labels, embeddings = classification(301)
    predictor = calibrate(logits, labels, embeddings, rho=0.01)

    def measure(part):
        metrics = MetricCollection([RobustCoverage(0.01), SetSize(), WorstSlabCoverage(0.2, 50)])
        monitor, by_stratum = ShiftMonitor(predictor), RobustCoverage()
        if len(labels[part]):
            metrics.update(predictor(logits[part]), labels[part], embeddings=embeddings[part])
            monitor.update(logits[part] / 3, embeddings[part] + 1)
            by_stratum.update(predictor(logits[part]), labels[part], strata=(torch.arange(301) % 4)[part])
        found = {**metrics.compute(), "by stratum": by_stratum.compute()}
        return {**found, "shift": monitor.compute(), "alarms": (monitor.exceeded(), monitor.unfamiliar())}

    yield "metrics", measure(slice(rank, None, world))
    yield "metrics with an empty rank", measure(slice(0 if rank else None))
    with default_dtype(torch.float64):
        yield "metrics in float64 with an empty rank", measure(slice(0 if rank else None))

    if world > 1:
        yield "errors", [error(model=Poisoned), error(model=Unclear), error(rho=lambda sample: -rank)]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            run(model=MayBeEmpty, is_tested=False)
            run(model=ChangedOnRank1, is_tested=False, rho=0)
        yield "warnings", " ".join(str(warning.message) for warning in caught)
        with mock.patch.object(dist, "all_gather", wraps=dist.all_gather) as gather:
            run()
        yield "gathered", {call.args[1].shape[1:] for call in gather.call_args_list}
        for shares_buffers in (True, False):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                strategy = DDPStrategy(cluster_environment=LightningEnvironment(), broadcast_buffers=shares_buffers)
                make_trainer(RobustConformalCallback(rho=0), devices=2, strategy=strategy).fit(
                    Model(), loader(), loader()
                )
            yield f"warnings, {shares_buffers=}", " ".join(str(warning.message) for warning in caught)
        callback = RobustConformalCallback()
        trainer(world, callback, max_epochs=2).fit(Poisoned(), loader(128), loader())
        yield "recovered", (len(callback.history), callback.predictor.threshold)


def save(rank, world, folder, port):
    warnings.simplefilter("ignore")
    with mock.patch.dict("os.environ", {"LOCAL_RANK": str(rank), "MASTER_PORT": str(port)}):
        torch.save(dict(scenarios(rank, world)), folder / f"{world}_{rank}.pt")


def fork(folder):
    callback, best, model = RobustConformalCallback(), ModelCheckpoint(folder, save_weights_only=True), Model()
    make_trainer(callback, best, devices=2, strategy="ddp_fork").fit(model, loader(128), loader())
    try:
        message = callback.predictor
    except RuntimeError as error:
        message = str(error)
    scores = RobustPredictor.load(best.best_model_path).calibration_scores
    torch.save((message, scores, model.state_dict()), folder / "fork.pt")


if __name__ == "__main__":
    out = Path(sys.argv[1])
    # Forking saves each process the import of Lightning.
    torch.multiprocessing.start_processes(save, (2, out, LightningEnvironment().main_port), 2, start_method="fork")
    fork(out)
    save(0, 1, out, 0)
