"""Three pretrained models as the input of their last layer, on data like their own and on shifted data."""

import tarfile
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from torchvision import datasets, transforms

TEXT_MODEL = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
IMAGE_MODEL = "resnet18.a1_in1k"
_CLASSES = 1000
_SHARES_AS_COVARIATES = 10


class Source(NamedTuple):
    """`head` takes the first tensor of each of the `parts`, of which the first is unshifted. None is to be trained."""

    head: nn.Module | None
    parts: dict[str, tuple[Tensor, ...]]


def _vote(top_five: np.ndarray) -> tuple[Tensor, Tensor]:
    """Each network gives its k-th class 1 / k² of a vote. The largest shares and the entropy serve as embeddings."""
    classes = torch.from_numpy(top_five.astype(np.int64))
    votes = (1 / torch.arange(1.0, 6) ** 2).expand(classes.shape)
    shares = torch.zeros(len(classes), _CLASSES).scatter_add_(1, classes.flatten(1), votes.flatten(1))
    shares /= shares.sum(dim=1, keepdim=True)
    entropy = torch.special.entr(shares).sum(dim=1, keepdim=True)
    return shares, torch.cat([shares.topk(_SHARES_AS_COVARIATES).values, entropy], dim=1)


def imagenet(folder: Path) -> Source:
    stored = np.load(folder / "imagenet_votes.npz")
    parts = {}
    for name in ("validation", "matched", "threshold", "top"):
        shares, covariates = _vote(stored[f"{name}_top5"])
        labels = torch.from_numpy(stored[f"{name}_labels"].astype(np.int64))
        parts["ImageNet" if name == "validation" else f"ImageNetV2 {name}"] = (shares, labels, covariates)
    return Source(nn.Identity(), parts)


@torch.no_grad()
def sentiment(folder: Path) -> Source:
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    model = AutoModelForSequenceClassification.from_pretrained(TEXT_MODEL).eval()
    tokenizer = AutoTokenizer.from_pretrained(TEXT_MODEL)
    head, model.classifier = model.classifier, nn.Identity()
    table = pd.read_csv(folder / "sentiment.csv.gz").sort_values("text", key=lambda texts: texts.str.len())
    parts = {}
    for source, name in (("sst2", "SST-2"), ("amazon", "Reviews"), ("tweets", "Tweets")):
        rows = table[table.source == source]
        batches = DataLoader(rows.text.tolist(), 64)
        features = [model(**tokenizer(texts, padding=True, return_tensors="pt")).logits for texts in batches]
        parts[name] = (torch.cat(features), torch.tensor(rows.label.to_numpy()))
    return Source(head, parts)


@torch.no_grad()
def paintings(folder: Path) -> Source:
    import timm

    body = timm.create_model(IMAGE_MODEL, pretrained=True, num_classes=0).eval()
    prepare: transforms.Compose = timm.data.create_transform(**timm.data.resolve_model_data_config(body))
    parts = {}
    with tempfile.TemporaryDirectory() as unpacked, tarfile.open(folder / "pacs.tar") as archive:
        archive.extractall(unpacked, filter="data")
        for part, name in (("train", "Photos"), ("test", "Paintings")):
            images = datasets.ImageFolder(Path(unpacked, "pacs", part), prepare)
            features = torch.cat([body(batch) for batch, _ in DataLoader(images, 32)])
            parts[name] = (features, torch.tensor(images.targets))
    return Source(None, parts)


SOURCES = {"imagenet": imagenet, "sentiment": sentiment, "paintings": paintings}
