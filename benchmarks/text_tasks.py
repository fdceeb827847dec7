"""MiniLM on labelled text, with the states below its top two layers computed once."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd
import peft
import torch
import transformers
from torch import Tensor, nn

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
SETS = ("banking77", "clinc150", "goemotions")
TRAINING_ROWS, _HELD_OUT_ROWS, _TEST_ROWS, _UNRELATED_ROWS = 1024, 300, 1000, 300
_TOKENS, _FROZEN_LAYERS, _RANK = 20, 4, 8


class Rows(NamedTuple):
    states: Tensor  # of each token, after the frozen layers
    mask: Tensor
    embeddings: Tensor  # as sentence-transformers gives them: averaged, and of length one
    y: Tensor

    @property
    def x(self) -> tuple[Tensor, Tensor]:
        return self.states, self.mask


class Task(NamedTuple):
    classes: int
    training: Rows
    held_out: Rows
    test: Rows
    unrelated: Rows | None  # queries of no class


def averaged(states: Tensor, mask: Tensor) -> Tensor:
    return (states * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)


def task_for(name: str, folder: str, seed: int) -> Task:
    """The seed chooses the training and the held-out rows."""
    table = pd.read_csv(Path(folder) / "text" / f"{name}.csv.gz", keep_default_na=False)
    splits = {split: rows.sample(frac=1, random_state=0) for split, rows in table.groupby("split")}
    classes = {label: at for at, label in enumerate(sorted(splits["train"].label.unique()))}
    tokenizer = transformers.AutoTokenizer.from_pretrained(ENCODER)
    encoder = transformers.AutoModel.from_pretrained(ENCODER).eval()

    @torch.no_grad()
    def encoded(rows: pd.DataFrame) -> Rows:
        cut = {"padding": "max_length", "truncation": True, "max_length": _TOKENS}
        tokens = tokenizer(list(rows.text), return_tensors="pt", **cut)
        states, mask = (
            encoder(**tokens, output_hidden_states=True).hidden_states,
            tokens.attention_mask,
        )
        embeddings = nn.functional.normalize(averaged(states[-1], mask), dim=1)
        y = torch.tensor([classes.get(label, -1) for label in rows.label])
        return Rows(states[_FROZEN_LAYERS], mask, embeddings, y)

    known = splits["train"].sample(TRAINING_ROWS + _HELD_OUT_ROWS, random_state=seed)
    parts = known[:TRAINING_ROWS], known[TRAINING_ROWS:], splits["test"][:_TEST_ROWS]
    unrelated = encoded(splits["oos_test"][:_UNRELATED_ROWS]) if "oos_test" in splits else None
    return Task(len(classes), *map(encoded, parts), unrelated)


class TopLayers(nn.Module):
    def __init__(self, classes: int) -> None:
        super().__init__()
        encoder = transformers.AutoModel.from_pretrained(ENCODER)
        self.layers = encoder.encoder.layer[_FROZEN_LAYERS:]
        self.head = nn.Linear(encoder.config.hidden_size, classes)

    def forward(self, states: Tensor, mask: Tensor) -> Tensor:
        for layer in self.layers:
            output = layer(states, attention_mask=mask.bool()[:, None, None])
            states = output[0] if isinstance(output, tuple) else output
        return self.head(averaged(states, mask))


def with_lora(classes: int) -> nn.Module:
    """Its Dropout is off, for every method."""
    model = peft.get_peft_model(
        TopLayers(classes), peft.LoraConfig(r=_RANK, target_modules=["query", "value"])
    )
    model.base_model.model.head.requires_grad_(True)
    return model.eval()
