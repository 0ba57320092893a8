"""What no set can be promised for is refused by name, or warned about."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import distributions as D
from torch import nn
from torchvision.ops import box_iou, nms

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import (
    CLASSES,
    HIDDEN,
    TOKENS,
    Stepping,
    assert_read_as,
    assert_read_quietly,
    batches,
    changed_batches,
    mlp,
    our_warnings,
    proposed_callbacks,
    question,
)
from tests.callback.capture.test_habits import CE, estimate, tokens
from tests.helpers import make_trainer

BCE = F.binary_cross_entropy_with_logits


def above(b):
    return (b["y"][:, None] > torch.arange(CLASSES - 1)).float()


def conditional_thresholds(m, b):
    logits, losses = m.ordinal(b["x"]), []
    for k in range(CLASSES - 1):
        reached = b["y"] > k - 1
        passed, logit = (b["y"][reached] > k).float(), logits[reached, k]
        losses.append(-(F.logsigmoid(logit) * passed + (F.logsigmoid(logit) - logit) * (1 - passed)).sum())
    return sum(losses)


def levels_from_python(m, b):
    levels = torch.tensor([[1.0] * label + [0.0] * (CLASSES - 1 - label) for label in b["y"].tolist()])
    return BCE(m.ordinal(b["x"]), levels)


def levels_from_python_by_hand(m, b):
    levels = torch.tensor([[1.0] * label + [0.0] * (CLASSES - 1 - label) for label in b["y"].tolist()])
    chances = m.ordinal(b["x"]).sigmoid()
    return (-levels * chances.log() - (1 - levels) * (1 - chances).log()).mean()


def with_one_logit(m, b):
    return BCE(m.reg(b["x"]) + torch.tensor([1.0, 0, -1]), above(b))


def between_cut_points(m, b):
    cuts, output = torch.tensor([-99.0, -1, 0, 1, 99]), estimate(m, b)
    return -((cuts[b["y"] + 1] - output).sigmoid() - (cuts[b["y"]] - output).sigmoid()).log().mean()


def cumulative_link(m, b):
    below = (torch.tensor([-99.0, -1, 0, 1, 99]) - m.reg(b["x"])).sigmoid()
    return -below.diff().gather(1, b["y"][:, None]).log().mean()


def extreme_value_link(m, b):
    above = (-(torch.tensor([-99.0, -1, 0, 1, 9]) - m.reg(b["x"])).exp()).exp()
    return -(-above.diff() * F.one_hot(b["y"], CLASSES)).sum(1).log().mean()


def two_way_softmaxes(m, b):
    below, over = m.pairs(b["x"]).view(-1, CLASSES - 1, 2).log_softmax(2).unbind(2)
    return -(over * above(b) + below * (1 - above(b))).sum(1).mean()


def two_way_cross_entropies(m, b):
    pairs = m.pairs(b["x"]).view(-1, CLASSES - 1, 2)
    return sum(CE(pairs[:, level], above(b).long()[:, level]) for level in range(CLASSES - 1))


def chain(m, b):
    emissions = m.net(b["seq"])
    path = emissions.gather(2, b["tags"][..., None]).sum() + m.transitions[b["tags"][:, :-1], b["tags"][:, 1:]].sum()
    return emissions.logsumexp(2).sum() - path


def chain_by_products(m, b):
    emissions, tags = m.net(b["seq"]), F.one_hot(b["tags"], CLASSES).float()
    total = emissions[:, 0]
    for emission in emissions.unbind(1)[1:]:
        total = (total[:, :, None] + m.transitions + emission[:, None]).logsumexp(1)
    path = (emissions * tags).sum() + (tags[:, :-1] @ m.transitions * tags[:, 1:]).sum()
    return total.logsumexp(1).sum() - path


def chain_by_chances(m, b):
    emissions, tags = m.net(b["seq"]), b["tags"]
    total = emissions[:, 0].exp()
    for emission in emissions.unbind(1)[1:]:
        total = total @ m.transitions.exp() * emission.exp()
    return total.sum(1).log().sum() - emissions.gather(2, tags[..., None]).sum()


def chain_in_a_loop(m, b):
    emissions, tags = m.net(b["seq"]), b["tags"]
    total = emissions[:, 0]
    for emission in emissions.unbind(1)[1:]:
        total = emission + torch.stack([(total + column).logsumexp(1) for column in m.transitions.T], dim=1)
    return total.logsumexp(1).sum() - emissions.gather(2, tags[..., None]).sum()


def chain_by_a_flat_index(m, b):
    emissions, tags = m.net(b["seq"]), b["tags"]
    moves = m.transitions.view(-1)[tags[:, :-1] * CLASSES + tags[:, 1:]]
    return emissions.logsumexp(2).sum() - emissions.gather(2, tags[..., None]).sum() - moves.sum()


def chain_of_pairs(m, b):
    pairs, tags = m.squares(b["seq"]).view(-1, TOKENS, CLASSES, CLASSES), b["tags"]
    total = pairs[:, 0, 0]
    for pair in pairs.unbind(1)[1:]:
        total = (total[:, :, None] + pair).logsumexp(1)
    path = pairs[:, 1:].flatten(2).gather(2, (tags[:, :-1] * CLASSES + tags[:, 1:])[..., None])
    return total.logsumexp(1).sum() - path.sum()


def ctc(m, b):
    lengths = torch.full((len(b["y"]),), TOKENS)
    return F.ctc_loss(
        m.net(b["seq"]).log_softmax(2).transpose(0, 1), b["tags"][:, :2].clamp(min=1), lengths, lengths - 3
    )


def cox(m, b):
    order = b["value"].argsort(descending=True)
    risks = estimate(m, b)[order]
    return -((risks - risks.logcumsumexp(0)) * b["keep"][order]).sum()


def cox_by_matrix(m, b):
    risks, at_risk = estimate(m, b), b["value"][None, :] >= b["value"][:, None]
    return -((risks - (risks.exp() * at_risk).sum(1).log()) * b["keep"]).sum()


def censored(m, b):
    density = D.Normal(estimate(m, b) + 50, 9.0)
    return -torch.where(b["keep"], density.log_prob(b["value"]), (1 - density.cdf(b["value"])).log()).sum()


def censored_by_hand(m, b):
    error, event = b["value"].log() - estimate(m, b), b["keep"].float()
    return (event * error**2 - (1 - event) * error.erfc().log()).mean()


def censored_by_a_hinge(m, b):
    error = b["value"] - estimate(m, b)
    return torch.where(b["keep"], error, error.relu()).square().mean()


def hazards(m, b):
    events = torch.zeros(len(b["y"]), CLASSES).scatter(1, b["y"][:, None], b["keep"].float()[:, None])
    losses = BCE(m.net(b["x"]), events, reduction="none")
    return losses.cumsum(1).gather(1, b["y"][:, None]).mean()


class Detector(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = mlp(5)

    def forward(self, x):
        return [{"boxes": row[row[:, 4] > 0, :4], "scores": row[row[:, 4] > 0, 4]} for row in self.net(x)]


def overlaps(m, b):
    guessed, true = m.boxes(b["seq"]), b["seq"][..., :4]
    sides = torch.minimum(guessed[..., 2:], true[..., 2:]) - torch.maximum(guessed[..., :2], true[..., :2])
    return sides.clamp(min=0).prod(-1)


def matched_by_overlap(m, b):
    return CE(*tokens(m, b)) + F.l1_loss(m.boxes(b["seq"]), b["seq"][..., :4]) - overlaps(m, b).mean()


def matched_to_anchors(m, b):
    corners = torch.arange(TOKENS)[:, None] + torch.tensor([0.0, 0, 2, 2])
    true = b["seq"][0, :2, :4].abs().cumsum(1)
    return F.l1_loss(m.boxes(b["seq"])[0], true[box_iou(corners, true).argmax(1)])


def suppressed(m, b):
    return [nms(boxes, boxes[:, 0], 0.5) for boxes in m.boxes(b["seq"])]


UNSUPPORTED = [
    ("ordinal", lambda m, b: BCE(m.ordinal(b["x"]), above(b))),
    ("ordinal", lambda m, b: (m.ordinal(b["x"]).sigmoid() - above(b)).square().mean()),
    *(("ordinal", step) for step in (conditional_thresholds, levels_from_python, with_one_logit)),
    *(("ordinal", step) for step in (between_cut_points, cumulative_link, levels_from_python_by_hand)),
    *(("ordinal", step) for step in (extreme_value_link, two_way_softmaxes, two_way_cross_entropies)),
    ("ordinal", lambda m, b: CE(m.pairs(b["x"]).view(-1, 2, CLASSES - 1), above(b).long())),
    ("ordinal", lambda m, b: CE(m.pairs(b["x"]).view(-1, 2), above(b).long().flatten())),
    ("ordinal", lambda m, b: BCE(m.ordinal(b["x"]), torch.ones(CLASSES, CLASSES - 1).triu()[b["y"]])),
    ("ordinal", lambda m, b: BCE(torch.cat([head(b["x"]) for head in m.heads], dim=1), above(b))),
    ("ordinal", lambda m, b: ((m.ordinal(b["x"]) > 0).sum(1) == b["y"]).float().mean()),
    ("ordinal", lambda m, b: F.mse_loss(m.ordinal(b["x"]).sigmoid(), above(b))),
    *(("CRF", step) for step in (chain, chain_by_products, chain_by_chances, chain_in_a_loop, chain_by_a_flat_index)),
    ("CRF", chain_of_pairs),
    ("CTC", ctc),
    *(("survival", step) for step in (cox, cox_by_matrix, censored, censored_by_hand, censored_by_a_hinge, hazards)),
    ("detection", lambda m, b: len(m.detector(b["seq"]))),
    *(("detection", step) for step in (overlaps, matched_by_overlap, matched_to_anchors, suppressed)),
    ("ranked pairs", lambda m, b: BCE(m.reg(b["x"]) - estimate(m, b), (b["y"][:, None] > b["y"]).float())),
]


@pytest.mark.parametrize(("kind", "step"), UNSUPPORTED)
def test_an_unsupported_kind_is_refused_by_name_with_no_fix(kind, step):
    transitions = nn.Parameter(torch.randn(CLASSES, CLASSES))
    layers = {"ordinal": mlp(CLASSES - 1), "transitions": transitions, "detector": Detector(), "boxes": mlp(4)}
    heads = nn.ModuleList(mlp(1) for _ in range(CLASSES - 1))
    message = question(Stepping(step, pairs=mlp(2 * CLASSES - 2), heads=heads, squares=mlp(CLASSES**2), **layers))
    assert "does not support" in message
    assert kind in message
    assert "return" not in message


def test_ordinal_levels_are_refused_though_the_first_batch_looks_one_hot():
    def step(m, b):
        return BCE(m.ordinal(b["x"]), torch.ones(CLASSES, CLASSES - 1).tril(-1)[b["y"]])

    loader = changed_batches(y=lambda b, index: b["y"] if index else torch.ones_like(b["y"]))(0)
    assert "does not support ordinal" in question(Stepping(step, ordinal=mlp(CLASSES - 1)), loader)


def test_one_hot_labels_from_a_frozen_square_are_no_crf():
    def step(m, b):
        return -(m.net(b["seq"]).log_softmax(2) * m.eye[b["tags"]]).sum(2).mean()

    model = Stepping(step, eye=nn.Parameter(torch.eye(CLASSES), requires_grad=False))
    assert assert_read_as(model, tokens)[1] == []


def test_a_masked_penalty_on_one_side_is_no_censoring():
    def step(m, b):
        error, is_padding = estimate(m, b) - b["value"], (~b["keep"]).float()
        return (error.abs() * (1 - is_padding)).sum() + (error.relu() * (1 - is_padding)).sum()

    assert assert_read_as(Stepping(step), lambda m, b: (estimate(m, b)[b["keep"]], b["value"][b["keep"]]))[1] == []


@pytest.mark.parametrize(
    "loss", [lambda p, y: (p - y).abs().amin(1).mean(), lambda p, y: -D.Normal(p, 1.0).log_prob(y).logsumexp(1).mean()]
)
@pytest.mark.parametrize("copies", [1, CLASSES])
def test_several_guesses_for_one_target_are_not_taken_for_rows(loss, copies):
    model = Stepping(lambda m, b: loss(m.net(b["x"]), b["value"][:, None].repeat(1, copies)))
    assert "knows no loss" in question(model, target_key="value")


def cosines(m, b):
    return F.linear(F.normalize(m.net[:2](b["x"])), F.normalize(m.net[2].weight))


def written_in_place(logits, labels):
    logits = logits.clone()
    logits[torch.arange(len(labels)), labels] -= 0.3
    return logits


def written_in_a_loop(logits, labels):
    logits = logits.clone()
    for row, label in enumerate(labels.tolist()):
        logits[row, label] -= 0.3
    return logits


def written_class_by_class(cosines, labels):
    logits = cosines.clone()
    for label in torch.arange(CLASSES):
        logits[labels == label, label] -= 0.3
    return logits


MARGINS = {
    "subtracted": lambda c, y: c - 0.3 * F.one_hot(y, CLASSES),
    "where": lambda c, y: torch.where(torch.arange(CLASSES) == y[:, None], (c.acos() + 0.5).cos(), c),
    "on the angle": lambda c, y: (c.acos() + torch.zeros_like(c).scatter_(1, y[:, None], 0.5)).cos(),
    "scattered": lambda c, y: c.scatter(1, y[:, None], c.gather(1, y[:, None]) - 0.3),
    "in place": written_in_place,
    "looked up": lambda c, y: c - 0.3 * F.embedding(y, torch.eye(CLASSES)),
    "selected": lambda c, y: c - 0.3 * torch.eye(CLASSES).index_select(0, y),
    "of guarded labels": lambda c, y: torch.where(torch.arange(CLASSES) == y.clamp(min=0)[:, None], c - 0.3, c),
    "from numpy": lambda c, y: c - 0.3 * torch.from_numpy(np.eye(CLASSES, dtype="f")[y.numpy()]),
    "in a loop": written_in_a_loop,
    "class by class": lambda c, y: torch.stack([c[:, k] - 0.3 * (y == k) for k in range(CLASSES)], dim=1),
    "written class by class": written_class_by_class,
    "the label's group": lambda c, y: c.masked_fill(torch.arange(CLASSES) // 2 != y[:, None] // 2, -torch.inf),
    "the batch's classes": lambda c, y: c.masked_fill(~torch.isin(torch.arange(CLASSES), y[:3]), -1e9),
}


@pytest.mark.parametrize("margin", MARGINS)
def test_logits_with_a_margin_are_replaced_by_the_heads_output_with_a_warning(margin):
    model = Stepping(lambda m, b: CE(16 * MARGINS[margin](cosines(m, b), b["y"]), b["y"]))
    said = assert_read_as(model, lambda m, b: (cosines(m, b), b["y"]))[1]
    assert all("depend on the target" in warning for warning in said or [""])


def with_prototypes(m, b):
    features = m.net[:2](b["x"])
    prototypes = torch.stack([features[b["y"] == label].mean(0) for label in range(CLASSES)])
    return CE(-torch.cdist(features, prototypes), b["y"])


def among_present_classes(m, b):
    present, labels = b["y"].clamp(max=2).unique(return_inverse=True)
    return CE(m.net(b["x"])[:, present], labels)


def within_the_true_bin(m, b):
    bins = (b["value"] // 10).clamp(3, 6)
    return F.mse_loss(m.net(b["x"]).gather(1, bins.long()[:, None] - 3)[:, 0], b["value"] - 10 * bins)


@pytest.mark.parametrize("step", [with_prototypes, among_present_classes, within_the_true_bin])
def test_outputs_that_the_targets_pool_or_pick_are_a_question(step):
    assert "depend on the target" in question(Stepping(step))


def test_an_average_over_passes_of_the_labelled_rows_is_no_prototype():
    def labelled(m, b):
        passes = torch.stack([m.net(b["x"]), m.net(b["x"])])
        return passes[:, b["y"] > 0].mean(0), b["y"][b["y"] > 0]

    assert assert_read_as(Stepping(lambda m, b: CE(*labelled(m, b))), labelled)[1] == []


class MarginLayer(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(CLASSES, HIDDEN))

    def forward(self, features, labels=None):
        logits = F.linear(F.normalize(features), F.normalize(self.weight))
        return 16 * (logits if labels is None else MARGINS["where"](logits, labels))


def test_a_margin_within_a_layer_is_a_question_whose_line_works():
    def loss(m, b):
        return CE(m.margin(m.net[:2](b["x"]), b["y"]), b["y"])

    def meant(m, b):
        return m.margin(m.net[:2](b["x"])), b["y"]

    assert "depend on the target" in question(Stepping(loss, margin=MarginLayer()))
    model = Stepping(lambda m, b: {"loss": loss(m, b), "preds": meant(m, b)[0], "target": b["y"]}, margin=MarginLayer())
    assert assert_read_as(model, meant)[1] == []


def test_a_head_that_cannot_be_read_is_not_proposed():
    model = Stepping(lambda m, b: (m.net(b["x"]).sum(), m.too_few(b["x"]).sum()), too_few=mlp(2))
    (callback,) = proposed_callbacks(question(model))
    assert callback.prefix == "robust_cp_net.2"


def of_pairs(m, b):
    features = F.normalize(m.net(b["x"]))
    return (features @ features.T).masked_fill(b["y"][:, None] == b["y"], 0).sum()


def out_of_sight(m, b):
    return (torch.from_numpy(m.reg(b["x"]).numpy()[:, 0] + 4).exp() * b["value"]).sum()


def without_a_mean(m, b):
    return -D.Normal(torch.zeros(len(b["x"])), estimate(m, b).exp()).log_prob(b["value"]).mean()


@pytest.mark.parametrize(("step", "key"), [(of_pairs, "y"), (out_of_sight, "value"), (without_a_mean, "value")])
def test_an_output_that_is_judged_in_an_unknown_way_gets_a_warning(step, key):
    with our_warnings() as said:
        make_trainer(RobustConformalCallback(rho=0, target_key=key)).validate(Stepping(step), batches(), verbose=False)
    assert "knows no loss" in said[0]


@pytest.mark.parametrize("key", ["y", "value"])
def test_an_unknown_loss_beside_integers_that_are_no_labels_is_a_question_about_that_loss(key):
    assert "knows no loss" in question(Stepping(lambda m, b: (estimate(m, b).sin() * b[key]).sum()))


def test_the_users_ignored_label_may_lie_beyond_the_classes_of_an_unknown_loss():
    def step(m, b):
        return (m.three(b["x"]).sin().sum(1) * b["y"]).sum()

    def meant(m, b):
        return m.three(b["x"])[b["y"] != 3], b["y"][b["y"] != 3]

    said = assert_read_as(Stepping(step, three=mlp(3)), meant, RobustConformalCallback(ignore_index=3))[1]
    assert "knows no loss" in said[0]


def test_two_columns_of_a_wider_head_for_a_label_above_zero_are_not_ordinal():
    def meant(m, b):
        return m.net(b["x"])[:, :2], (b["y"] > 0).long()

    assert_read_as(Stepping(lambda m, b: CE(*meant(m, b))), meant)


def column_by_column(logits, levels):
    return sum(BCE(logits[:, level], levels[:, level]) for level in range(CLASSES - 1))


@pytest.mark.parametrize("loss", [BCE, column_by_column, lambda *both: BCE(*map(torch.flatten, both))])
@pytest.mark.parametrize("lowest_label", [0, 1])
def test_levels_that_the_batch_holds_beside_the_label_are_ordinal(lowest_label, loss):
    model = Stepping(lambda m, b: loss(m.ordinal(b[0]), b[2]), ordinal=mlp(CLASSES - 1))
    assert "ordinal" in question(model, batches(pack=lambda b: (b["x"], b["y"] + lowest_label, above(b))))


def test_levels_that_a_first_batch_of_one_does_not_show_are_refused_later():
    def with_label(label):
        return {"x": torch.ones(1, 6), "y": torch.tensor([label])}

    loader = torch.utils.data.DataLoader([with_label(label) for label in (1, 3, 2, 0)], batch_size=None)
    assert "ordinal" in question(Stepping(levels_from_python_by_hand, ordinal=mlp(CLASSES - 1)), loader)


def test_a_loss_on_levels_that_a_loop_fills_gets_no_advice_on_the_range_of_the_labels():
    def step(m, b):
        levels = torch.zeros(len(b["y"]), CLASSES - 1)
        for row, label in enumerate(b["y"]):
            levels[row, :label] = 1
        return (m.ordinal(b["x"]).sigmoid() - levels).square().mean()

    assert "knows no loss" in question(Stepping(step, ordinal=mlp(CLASSES - 1)))


@pytest.mark.parametrize("others", [lambda preds, y: preds, lambda preds, y: y, lambda preds, y: torch.arange(4.0)])
def test_a_kernel_beside_an_error_of_whole_numbers_has_no_cut_points(others):
    def meant(m, b):
        return m.reg(b["x"])[:, 0], b["y"]

    def step(m, b):
        preds, target = meant(m, b)
        closeness = (-((preds[:, None] - others(preds, target)) ** 2)).exp()
        return (preds - target).square().mean() - closeness.mean()

    assert_read_quietly(Stepping(step), meant, task="regression")
