"""A compiled model is read as its plain twin is, and runs compiled after the first batch where that can be done."""

import copy
import logging

import pytest
import torch
import torch.nn.functional as F
from torch import distributions as D
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader
from torchmetrics import Metric
from torchmetrics.classification import MulticlassAccuracy

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import our_warnings
from tests.helpers import Model, assert_same_calibration, dataset, fit, make_trainer, validated

BATCHES = 4


class Counting:
    """A compiler that changes nothing. It counts its graphs, and the runs of those that apply weights."""

    def __init__(self):
        self.graphs = 0
        self.runs = 0

    def __call__(self, graph, inputs):
        self.graphs += 1
        has_weights = any(isinstance(tensor, nn.Parameter) for tensor in inputs)

        def run(*args):
            self.runs += has_weights
            return graph(*args)

        return run


@pytest.fixture
def backend():
    torch.compiler.reset()
    yield Counting()
    torch.compiler.reset()


class Net(nn.Module):
    """`finish` makes the output from the net and the body's features."""

    def __init__(self, finish=lambda net, features: net.head(features)):
        super().__init__()
        self.body = nn.Sequential(nn.Sequential(nn.Linear(6, 16), nn.Tanh()), nn.Linear(16, 8), nn.Tanh())
        self.head = nn.Linear(8, 3)
        self.finish = finish

    def forward(self, x):
        return self.finish(self, self.body(x))


class Judging(Model):
    def logits(self, x):
        output = self(x)
        return output["logits"] if isinstance(output, dict) else output

    def validation_step(self, batch, batch_idx=0, dataloader_idx=0):
        F.cross_entropy(self.logits(batch[0]), batch[1])

    def predict_step(self, batch):
        return self.logits(batch[0]).argmax(dim=1)


class CallingItsNet(Judging):
    def logits(self, x):
        return self.net(x)


class CallingItsParts(Judging):
    def logits(self, x):
        return self.net.head(self.net.body(x))


def even_batches(seed=0):
    return DataLoader(dataset(BATCHES * 64, seed), 64)


def compile_body(model, **options):
    model.net.body = torch.compile(model.net.body, **options)
    return model


def compile_block(model, **options):
    model.net.body[0] = torch.compile(model.net.body[0], **options)
    return model


def compile_net(model, **options):
    model.net = torch.compile(model.net, **options)
    return model


def compile_in_place(model, **options):
    model.net.compile(**options)
    return model


def compile_forward(model, **options):
    model.net.forward = torch.compile(model.net.forward, **options)
    return model


def compile_lightning_module(model, **options):
    return torch.compile(model, **options)


WAYS = [compile_body, compile_block, compile_net, compile_in_place, compile_forward, compile_lightning_module]
COMMON_WAYS = [compile_net, compile_lightning_module]


def runs_when_read_as_plain(plain, way, backend, **options):
    """Validate, test and predict with both twins. Return how many batches of each stage ran compiled."""
    twin = copy.deepcopy(plain)
    twin = way(twin, backend=backend)
    make_trainer().validate(twin, even_batches(), verbose=False)  # its graphs then know nothing of the callback
    expected = RobustConformalCallback(**options)
    found = RobustConformalCallback(**options)
    for model, callback in ((plain, expected), (twin, found)):
        trainer = make_trainer(callback)
        runs = []
        for stage in (trainer.validate, trainer.test, trainer.predict):
            backend.runs = 0
            stage(model, even_batches(seed=len(runs)))
            runs.append(backend.runs)
    assert_same_calibration(found.predictor, expected.predictor, tolerance=0)
    assert found.evaluations["test"].metrics == expected.evaluations["test"].metrics
    assert torch.equal(torch.cat(found.predicted_sets), torch.cat(expected.predicted_sets))
    return runs


@pytest.mark.parametrize(
    ("way", "kind"),
    [
        pytest.param(way, kind, marks=[] if kind is Judging or way in COMMON_WAYS else [pytest.mark.slow])
        for way in WAYS
        for kind in (Judging, CallingItsNet, Model)
    ],
)
def test_only_the_first_batch_runs_eagerly(backend, way, kind):
    assert runs_when_read_as_plain(kind(Net()), way, backend) == [BATCHES - 1] * 3


@pytest.mark.parametrize("way", [compile_body, compile_lightning_module])
def test_a_step_may_call_the_body_and_the_head_itself(backend, way):
    assert runs_when_read_as_plain(CallingItsParts(Net()), way, backend) == [BATCHES - 1] * 3


def test_a_head_whose_output_is_returned_among_others_stays_compiled(backend):
    net = Net(lambda net, features: {"hidden": features, "logits": net.head(features)})
    assert runs_when_read_as_plain(Judging(net), compile_net, backend) == [BATCHES - 1] * 3


@pytest.mark.parametrize(
    ("way", "options"), [(compile_body, {"embeddings_layer": "net.body"}), (compile_net, {"preds_layer": "net"})]
)
def test_a_named_layer_that_is_itself_compiled_stays_compiled(backend, way, options):
    assert runs_when_read_as_plain(Judging(Net()), way, backend, **options) == [BATCHES - 1] * 3


@pytest.mark.parametrize(
    ("finish", "options"),
    [
        (lambda net, features: net.head(features) / 2, {}),
        (lambda net, features: net.head(features).div_(2).log_softmax(1), {}),
        (lambda net, features: F.normalize(features) @ F.normalize(net.head.weight).T, {}),
        (lambda net, features: net.head(features), {"embeddings_layer": "net.body.0"}),
    ],
    ids=["changed after the head", "changed in place", "bare weights", "named layer within"],
)
def test_what_happens_within_compiled_code_is_read_too(backend, finish, options):
    assert runs_when_read_as_plain(Judging(Net(finish)), compile_net, backend, **options)[:2] == [BATCHES - 1] * 2


def test_logits_that_a_critic_takes_within_compiled_code_are_read(backend):
    def finish(net, features):
        logits = 2 * net.head(features)
        return {"logits": logits, "realness": net.critic(logits)}

    net = Net(finish)
    net.critic = nn.Linear(3, 1)
    plain = Judging(net)
    compiled = compile_net(copy.deepcopy(plain), backend=backend)
    with our_warnings() as said:
        expected, found = (validated(model, even_batches()).predictor for model in (plain, compiled))
    assert_same_calibration(found, expected, tolerance=0)
    assert said == []
    assert backend.runs == BATCHES - 1


class WithItsLoss(Net):
    """As in transformers, the network is given the labels. It ignores some of them."""

    def forward(self, x, labels=None):
        logits = super().forward(x)
        if labels is None:
            return {"logits": logits}
        return {"logits": logits, "loss": F.cross_entropy(logits.view(-1, 3), labels.masked_fill(labels == 0, -100))}


class HandingOverLabels(Judging):
    def validation_step(self, batch, batch_idx=0, dataloader_idx=0):
        return self.net(batch[0], labels=batch[1])["loss"]


def test_a_loss_within_compiled_code_is_read_in_batches_of_any_size(backend):
    plain = HandingOverLabels(WithItsLoss())
    compiled = compile_net(copy.deepcopy(plain), backend=backend)
    expected, found = (validated(model, DataLoader(dataset(150), 64)).predictor for model in (plain, compiled))
    assert_same_calibration(found, expected, tolerance=0)
    assert len(found.calibration_scores) == (dataset(150).tensors[1] != 0).sum()
    assert backend.runs == 2


def test_a_checkpointed_head_runs_eagerly_and_says_so(backend, caplog):
    net = Net(lambda net, features: checkpoint(net.head, features, use_reentrant=False))
    with caplog.at_level(logging.INFO):
        assert runs_when_read_as_plain(Judging(net), compile_net, backend)[:2] == [0, 0]
    assert "runs compiled code eagerly" in caplog.text


@pytest.mark.parametrize("way", [compile_net, compile_lightning_module])
def test_later_batches_and_epochs_compile_nothing_more_and_leave_no_trace(backend, way):
    def trained(*callbacks):
        torch.compiler.reset()
        backend.graphs = 0
        torch.manual_seed(0)
        model = CallingItsNet(Net())
        fit(*callbacks, model=way(model, backend=backend), val=even_batches(), max_epochs=3)
        return model, backend.graphs

    alone, graphs_alone = trained()
    model, graphs = trained(RobustConformalCallback())
    assert graphs == graphs_alone
    torch.testing.assert_close(model.state_dict(), alone.state_dict(), rtol=0, atol=0)
    assert [set(vars(part)) for part in model.modules()] == [set(vars(part)) for part in alone.modules()]


def test_the_users_own_stance_holds(backend):
    model = Judging(Net())
    compile_net(model, backend=backend)
    with torch.compiler.set_stance("force_eager"):
        make_trainer(RobustConformalCallback()).validate(model, even_batches(), verbose=False)
        model(torch.zeros(2, 6))
    assert backend.runs == 0


@pytest.mark.parametrize("layers", [(None, None), (None, "net.body.0"), ("net.body.0", None)])
def test_two_callbacks_each_get_their_own_embeddings(backend, layers):
    def calibrations(model):
        callbacks = [RobustConformalCallback(embeddings_layer=name, prefix=f"cp{i}") for i, name in enumerate(layers)]
        make_trainer(*callbacks).validate(model, even_batches(), verbose=False)
        return [callback.predictor for callback in callbacks]

    model = Judging(Net())
    expected = calibrations(model)
    compile_net(model, backend=backend)
    for found, plain in zip(calibrations(model), expected, strict=True):
        assert_same_calibration(found, plain, tolerance=0)
    assert backend.runs == BATCHES - 1


def test_a_later_batch_that_bypasses_the_head_is_an_error(backend):
    model = Judging(Net(lambda net, features: net.head(features) if len(features) == 64 else features[:, :3]))
    compile_net(model, backend=backend)
    with pytest.raises(ValueError, match="did not run its last layer as in the first batch"):
        make_trainer(RobustConformalCallback()).validate(model, DataLoader(dataset(150), 64), verbose=False)


class WithItsTail(Net):
    def forward(self, x, labels):
        return self.finish(self.head(self.body(x)), labels)


class HandingOverTheBatch(Judging):
    def validation_step(self, batch, batch_idx=0, dataloader_idx=0):
        self.net(*batch)


def by_a_branch(logits, labels):
    rows = labels != 0 if labels[0] == labels[1] else labels >= 0
    return F.cross_entropy(logits[rows], labels[rows])


@pytest.mark.parametrize(
    ("tail", "runs"),
    [
        (lambda z, y: z.log_softmax(1).gather(1, y[:, None]).mean(), 9),
        (lambda z, y: z.log_softmax(1)[torch.arange(len(y)), y].mean(), 8),
        (lambda z, y: (F.cross_entropy(z, y), z + torch.randn_like(z)), 0),
        (by_a_branch, 0),
        (lambda z, y: F.cross_entropy(z[: int(y.sum())], y[: int(y.sum())]), 0),
    ],
    ids=["by hand", "the batch's size", "a random draw", "a branch", "a number"],
)
def test_a_network_runs_eagerly_where_its_end_cannot_be_repeated(backend, tail, runs):
    plain = HandingOverTheBatch(WithItsTail(tail))
    compiled = compile_net(copy.deepcopy(plain), backend=backend)
    expected, found = (validated(model, DataLoader(dataset(150), 16)).predictor for model in (plain, compiled))
    assert_same_calibration(found, expected, tolerance=0)
    assert backend.runs == runs


class Copying(Counting):
    """As a real compiler's, its outputs share no memory with each other."""

    def __call__(self, graph, inputs):
        run = super().__call__(graph, inputs)
        return lambda *args: [part.clone() if isinstance(part, torch.Tensor) else part for part in run(*args)]


class Hits(Metric):
    def __init__(self):
        super().__init__()
        self.add_state("hits", torch.tensor(0))

    def update(self, logits, labels):
        self.hits += (logits.argmax(1) == labels).sum()

    def compute(self):
        return self.hits


def normal(z):
    return D.Normal(z[:, 0], z[:, 1].exp())


class Ending(Judging):
    """`inside` ends the network, and the step hands its result to `outside`."""

    def __init__(self, inside, outside):
        super().__init__(WithItsTail(inside))
        self.outside = outside

    def validation_step(self, batch, batch_idx=0, dataloader_idx=0):
        return self.outside(self.net(*batch), batch[1])


ENDINGS = {
    "a choice": (lambda z, y: -D.Categorical(logits=z).log_prob(y).mean(), lambda loss, y: loss),
    "a binary choice": (lambda z, y: D.Bernoulli(logits=z[:, 0]).log_prob(y.clamp(max=1).float()), lambda *_: None),
    "a spread, masked within": (lambda z, y: (normal(z).log_prob(y + 0.5) * (y != 0)).sum(), lambda loss, y: loss),
    "a spread, masked outside": (lambda z, y: normal(z).log_prob(y + 0.5), lambda losses, y: losses[y != 0].sum()),
    "a returned distribution": (lambda z, y: normal(2 * z), lambda density, y: density.log_prob(y + 0.5).sum()),
    "a metric": (MulticlassAccuracy(3), lambda *_: None),
    "the user's metric": (Hits(), lambda *_: None),
}


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("ending", ENDINGS)
def test_a_likelihood_or_a_metric_within_the_network_stays_compiled(ending):
    backend = Copying()
    plain = Ending(*copy.deepcopy(ENDINGS[ending]))
    compiled = compile_net(copy.deepcopy(plain), backend=backend)
    with our_warnings() as said:
        expected, found = (validated(model, even_batches()).predictor for model in (plain, compiled))
    assert_same_calibration(found, expected, tolerance=0)
    assert (said, backend.runs) == ([], BATCHES - 1)
    if isinstance(plain.net.finish, Metric):
        assert compiled.net.finish.compute() == plain.net.finish.compute()
