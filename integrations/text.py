"""transformers and peft, each in the LightningModule that their users write around them."""

from collections.abc import Callable
from typing import Any

import lightning as L
import peft
import torch
import transformers
from torch import Tensor
from torch.utils.data import DataLoader

from integrations.case import Case, class_scores

VOCABULARY, LENGTH, LABELS = 60, 12, 4
Batch = dict[str, Tensor]


class Finetuner(L.LightningModule):
    """The model computes its own loss from `labels`."""

    def __init__(self, model: torch.nn.Module) -> None:
        super().__init__()
        self.model = model

    def training_step(self, batch: Batch) -> Tensor:
        return self.model(**batch).loss

    def validation_step(self, batch: Batch) -> None:
        self.log("loss", self.model(**batch).loss, batch_size=len(batch["input_ids"]))

    test_step = validation_step

    def configure_optimizers(self) -> Any:
        return torch.optim.AdamW([weight for weight in self.parameters() if weight.requires_grad], lr=1e-2)


def _loaders(labels_of: Callable[[Tensor, Tensor], Tensor]) -> list[DataLoader]:
    def example() -> Batch:
        is_real = torch.arange(LENGTH) < torch.randint(4, LENGTH + 1, ())
        tokens = torch.randint(1, VOCABULARY, (LENGTH,)) * is_real
        return {"input_ids": tokens, "attention_mask": is_real.long(), "labels": labels_of(tokens, is_real)}

    return [DataLoader([example() for _ in range(200)], 32) for _ in range(3)]


def _bert() -> transformers.BertConfig:
    sizes = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 64}
    return transformers.BertConfig(vocab_size=VOCABULARY, num_labels=LABELS, **sizes)


def _logits(model: torch.nn.Module, batch: Batch) -> Tensor:
    return model(input_ids=batch["input_ids"], attention_mask=batch["attention_mask"]).logits


def _sequence_case(model: torch.nn.Module) -> Case:
    loaders = _loaders(lambda tokens, _: tokens[0] % LABELS)
    return Case(Finetuner(model), *loaders, lambda batch: class_scores(_logits(model, batch), batch["labels"]))


def sequence_classification() -> Case:
    return _sequence_case(transformers.BertForSequenceClassification(_bert()))


def with_lora() -> Case:
    config = peft.LoraConfig(task_type="SEQ_CLS", r=4)
    return _sequence_case(peft.get_peft_model(transformers.BertForSequenceClassification(_bert()), config))


def token_classification() -> Case:
    model = transformers.BertForTokenClassification(_bert())

    def scores(batch: Batch) -> Tensor:
        is_real = batch["attention_mask"].bool()
        return class_scores(_logits(model, batch)[is_real], batch["labels"][is_real])

    return Case(Finetuner(model), *_loaders(lambda tokens, real: (tokens % LABELS).masked_fill(~real, -100)), scores)


def causal_language_model() -> Case:
    ends = {"bos_token_id": 0, "eos_token_id": 0}
    config = transformers.GPT2Config(vocab_size=VOCABULARY, n_positions=LENGTH, n_embd=32, n_layer=2, n_head=2, **ends)
    model = transformers.GPT2LMHeadModel(config)

    def scores(batch: Batch) -> Tensor:
        has_next = batch["attention_mask"][:, 1:].bool()
        return class_scores(_logits(model, batch)[:, :-1][has_next], batch["input_ids"][:, 1:][has_next])

    return Case(Finetuner(model), *_loaders(lambda tokens, real: tokens.masked_fill(~real, -100)), scores)


class Translator(Finetuner):
    def predict_step(self, batch: Batch) -> Tensor:
        return self.model.generate(batch["input_ids"], attention_mask=batch["attention_mask"], max_new_tokens=4)

    def configure_optimizers(self) -> Any:
        return torch.optim.AdamW(self.parameters(), lr=1e-4)


def translation() -> Case:
    name = "google-t5/t5-small"
    model = transformers.T5ForConditionalGeneration.from_pretrained(name)
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)

    def collate(counts: list[int]) -> Batch:
        english = [f"translate English to German: I have {count} books." for count in counts]
        german = [f"Ich besitze {count} {'alte ' * (count % 2)}Bücher." for count in counts]
        batch = dict(tokenizer(english, text_target=german, padding=True, return_tensors="pt"))
        return {**batch, "labels": batch["labels"].masked_fill(batch["labels"] == tokenizer.pad_token_id, -100)}

    def scores(batch: Batch) -> Tensor:
        is_real = batch["labels"] != -100
        return class_scores(model(**batch).logits[is_real], batch["labels"][is_real])

    train, val, test = (DataLoader(part.tolist(), 16, collate_fn=collate) for part in torch.randperm(96).split(32))
    module = Translator(model)
    return Case(module, train, val, test, scores, predict=lambda trainer: trainer.predict(module, test))
