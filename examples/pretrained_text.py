"""Prediction sets for a Hugging Face text classifier. It needs `pip install transformers`, and downloads the model.

The sentences are made from templates, so that the script runs as it stands. Put your own labelled texts in their place.
"""

import itertools
import random

import lightning as L
import torch
from torch.utils.data import DataLoader
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from lightning_robust_cp import RobustConformalCallback

NAME = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
WORDS = {0: ["dull", "too long", "not bad at first", "cheap"], 1: ["fine", "moving", "wild", "hard to put down"]}
tokenizer = AutoTokenizer.from_pretrained(NAME)


class Sentiment(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.model = AutoModelForSequenceClassification.from_pretrained(NAME)

    def validation_step(self, batch):
        self.log("loss", self.model(**batch).loss, batch_size=len(batch["labels"]))

    test_step = validation_step

    def predict_step(self, batch):
        return self.model(**batch).logits


def collate(rows):
    texts, labels = zip(*rows, strict=True)
    batch = tokenizer(list(texts), padding=True, truncation=True, return_tensors="pt")
    return {**batch, "labels": torch.tensor(labels)}


def examples(things):
    choices = itertools.product(things, ["is", "was", "felt"], WORDS)
    rows = [(f"The {thing} {verb} {word}.", label) for thing, verb, label in choices for word in WORDS[label]]
    return random.Random(0).sample(rows, len(rows))


films, gadgets = examples(["film", "plot", "ending", "script"]), examples(["phone", "battery"])
model = Sentiment()
callback = RobustConformalCallback(alpha=0.1, score="aps", max_growth=2)
trainer = L.Trainer(devices=1, logger=False, callbacks=[callback])
trainer.validate(model, DataLoader(films, 32, collate_fn=collate), verbose=False)
trainer.test(model, DataLoader(gadgets, 32, collate_fn=collate), verbose=False)
print(f"Coverage on gadgets: {callback.evaluations['test'].metrics['coverage']:.2f}")

trainer.predict(model, DataLoader(gadgets[:4], 4, collate_fn=collate))
for (text, _), members in zip(gadgets, callback.predicted_sets[0], strict=False):
    print(text, [model.model.config.id2label[label] for label in members.nonzero()[:, 0].tolist()])
