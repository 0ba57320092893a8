"""What the callback adds to a validation epoch of two pretrained transformers, on 320 short texts."""

from functools import partial

import lightning as L
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification, AutoTokenizer

from benchmarks.measure import compare, trainer
from lightning_robust_cp import RobustConformalCallback

TEXTS, BATCH = 320, 16
LANGUAGE_MODEL = "distilbert/distilgpt2"
CLASSIFIER = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
PHRASES = (
    ("The film", "This little camera", "Our dinner by the river", "Her second novel", "The hotel near the station"),
    ("was", "turned out to be", "seemed to everyone", "has always been"),
    ("a delight from start to end", "far too slow", "better than we had hoped", "a waste of a good evening"),
    ("so we told our friends.", "and I would not change a thing about it.", "sadly.", "as the reviews had said."),
)


class Judged(L.LightningModule):
    def __init__(self, net: nn.Module) -> None:
        super().__init__()
        self.net = net

    def validation_step(self, batch: dict[str, Tensor]) -> None:
        self.log("loss", self.net(**batch).loss)


def _batches(name: str, has_next_tokens: bool) -> DataLoader:
    tokenizer = AutoTokenizer.from_pretrained(name)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    torch.manual_seed(0)
    texts = [" ".join(part[torch.randint(len(part), ())] for part in PHRASES) for _ in range(TEXTS)]
    batches = [dict(tokenizer(some, padding=True, return_tensors="pt")) for some in DataLoader(texts, BATCH)]
    for batch in batches:
        tokens = batch["input_ids"].masked_fill(batch["attention_mask"] == 0, -100)
        batch["labels"] = tokens if has_next_tokens else torch.randint(2, (BATCH,))
    return DataLoader(batches, batch_size=None)


def _epoch(model: Judged, loader: DataLoader, options: dict[str, object] | None) -> None:
    callbacks = [] if options is None else [RobustConformalCallback(**options)]
    trainer(*callbacks).validate(model, loader, verbose=False)


def main() -> None:
    for name, kind in ((LANGUAGE_MODEL, AutoModelForCausalLM), (CLASSIFIER, AutoModelForSequenceClassification)):
        epoch = partial(_epoch, Judged(kind.from_pretrained(name)), _batches(name, name == LANGUAGE_MODEL))
        epoch({})
        for options in ({}, {"score": "aps"}):
            compare(f"{name} with {options} / without the callback", partial(epoch, options), partial(epoch, None), 3)
