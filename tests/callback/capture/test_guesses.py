"""Several guesses for one target, and latents that are drawn from it, give no prediction that deployment could make."""

import pytest
import torch
import torch.nn.functional as F
from torch import distributions as D
from torch import nn

from tests.callback.capture.steps import CLASSES, TOKENS, WIDTH, Stepping, assert_read_quietly, mlp
from tests.callback.capture.test_critics import with_only
from tests.callback.capture.test_doubts import validate

GUESSES, LATENT = 3, 2


def errors_of_guesses(m, b):
    guesses = m.paths(b["x"]).view(-1, GUESSES, TOKENS)
    return F.mse_loss(guesses, b["series"][:, None].expand_as(guesses), reduction="none").mean(dim=2)


def entropies_of_guesses(m, b):
    logits = m.experts(b["x"]).view(-1, CLASSES, GUESSES)
    return F.cross_entropy(logits, b["y"][:, None].expand(-1, GUESSES), reduction="none")


def with_guesses(step):
    return Stepping(step, paths=mlp(GUESSES * TOKENS), experts=mlp(GUESSES * CLASSES))


def warnings_of(model, loader=None):
    return " ".join(validate(model, loader, rho=0)[1])


@pytest.mark.parametrize("losses", [errors_of_guesses, entropies_of_guesses])
@pytest.mark.parametrize(
    "total",
    [
        lambda losses: losses.min(dim=1).values,
        lambda losses: losses.gather(1, losses.argmin(dim=1, keepdim=True)),
        lambda losses: -(-losses).logsumexp(dim=1),
        lambda losses: -(-losses).exp().mean(dim=1).log(),
    ],
    ids=["best", "picked", "mixed", "mixed densities"],
)
def test_a_loss_that_picks_or_mixes_guesses_gets_a_warning(losses, total):
    assert "picks or mixes several guesses" in warnings_of(with_guesses(lambda m, b: total(losses(m, b)).mean()))


def test_each_member_of_an_ensemble_is_a_row_where_their_losses_are_added():
    def meant(m, b):
        logits = m.experts(b["x"]).view(-1, CLASSES, GUESSES)
        return logits.mT.flatten(0, 1), b["y"].repeat_interleave(GUESSES)

    assert_read_quietly(with_guesses(lambda m, b: entropies_of_guesses(m, b).mean()), meant)


def test_the_chamfer_distance_pairs_no_point_with_a_target_of_its_own():
    def step(m, b):
        return (m.reg(b["seq"]) - b["series"][:, None]).square().amin(dim=2).mean()

    assert "picks or mixes several guesses" in warnings_of(Stepping(step))


def test_labels_that_only_fit_the_number_of_guesses_get_a_warning():
    def step(m, b):
        return (m.net(b["x"]) - b["value"][:, None]).abs().amin(dim=1).mean()

    assert "compares that output with another entry" in warnings_of(Stepping(step))


DRAWS = {
    "by hand": lambda mean: mean + mean.exp() * torch.randn_like(mean),
    "in place": lambda mean: torch.randn(mean.shape).to(mean).mul_(mean.exp()).add_(mean),
    "rsample": lambda mean: D.Normal(mean, mean.exp()).rsample(),
    "sample": lambda mean: D.Normal(mean, mean.exp()).sample(),
}


def decoding(latent):
    def step(m, b):
        return F.mse_loss(m.decoder(torch.cat([b["x"], latent(m, b)], dim=1)), b["series"])

    return Stepping(step, encoder=nn.Linear(TOKENS, LATENT), decoder=nn.Linear(WIDTH + LATENT, TOKENS))


@pytest.mark.parametrize("draw", DRAWS)
def test_a_conditional_vae_that_encodes_its_target_gets_a_warning(draw):
    model = decoding(lambda m, b: DRAWS[draw](m.encoder(b["series"])))
    assert "takes the target of `mse_loss` as input" in warnings_of(model, with_only("x", "series")(0))


@pytest.mark.parametrize(
    ("latent", "keys"),
    [
        (lambda m, b: DRAWS["by hand"](m.encoder(b["series"])), ("series", "x")),
        (lambda m, b: m.encoder(b["series"] + torch.randn_like(b["series"])), ("x", "series")),
        (lambda m, b: m.encoder(F.pad(b["series"], (1, -1))), ("x", "series")),
    ],
    ids=["reconstructed input", "denoised", "teacher forcing"],
)
def test_other_ways_of_the_target_into_the_model_are_no_leak(latent, keys):
    assert "as input" not in warnings_of(decoding(latent), with_only(*keys)(0))


def test_a_label_that_is_only_rescaled_is_still_given_to_the_model():
    def step(m, b):
        return F.mse_loss(m.reg(b["x"] + b["value"][:, None] / 50)[:, 0], b["value"] / 50)

    assert "takes the target of `mse_loss` as input" in warnings_of(Stepping(step))


def test_an_action_that_picks_a_value_for_q_learning_gets_a_warning():
    def step(m, b):
        taken = m.net(b["x"]).gather(1, b["y"][:, None])[:, 0]
        return F.mse_loss(taken, b["value"] + m.net(b["seq"][:, 0]).amax(dim=1))

    assert "as in Q-learning" in warnings_of(Stepping(step))
