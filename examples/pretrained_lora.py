"""Fine-tunes MiniLM with LoRA on labelled text, by sampling and by AdamW.

    python examples/pretrained_lora.py banking77.csv.gz

The file needs the columns `text` and `label`, and 2,000 rows. It needs `transformers` and `peft`,
downloads 90 MB once, and takes under three minutes on two cores.
"""

import sys

import pandas as pd
import peft
import torch
import transformers

import nn_models
import torch_grhmc as grhmc

NAME = "sentence-transformers/all-MiniLM-L6-v2"
ROWS, HELD_OUT, TEST, BATCH, EPOCHS = 1024, 300, 500, 32, 10


class Classifier(torch.nn.Module):
    """LoRA on the encoder's top two layers, and a new head on the mean of the tokens."""

    def __init__(self, encoder, classes):
        super().__init__()
        layers = encoder.config.num_hidden_layers
        top = [layers - 2, layers - 1]
        lora = peft.LoraConfig(r=8, target_modules=["query", "value"], layers_to_transform=top)
        self.encoder = peft.get_peft_model(encoder, lora)
        self.head = torch.nn.Linear(encoder.config.hidden_size, classes)

    def forward(self, input_ids, attention_mask):
        states = self.encoder(input_ids, attention_mask=attention_mask).last_hidden_state
        shares = attention_mask / attention_mask.sum(1, keepdim=True)
        return self.head((states * shares[..., None]).sum(1))


def train(model, optimizer, x, y, schedule=None):
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(y)).split(BATCH):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(x[0][rows], x[1][rows]), y[rows]).backward()
            optimizer.step()
            if schedule:
                schedule.step()


def compare(build, training, held_out, test):
    """Each part is a pair of the tokens with their mask, and the labels."""
    steps, model = EPOCHS * len(training[1]) // BATCH, build().eval()  # so that Dropout is off
    prior = {"prior_scale": "learned", "prior_mean": "trained"}
    sampler = grhmc.MiniBatchGRHMC(model, len(training[1]), BATCH, steps, draws=10, **prior)
    train(model, sampler, *training)
    fit = nn_models.from_posterior(sampler.posterior(), model, "categorical").calibrate(*held_out)
    scores = fit.score(*test)
    print(fit)
    print(f"sampled: log loss {-scores['log_density']:.3f}, accuracy {scores['accuracy']:.3f}")

    model = build().eval()
    adamw = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], 5e-3)
    train(model, adamw, *training, torch.optim.lr_scheduler.OneCycleLR(adamw, 5e-3, steps))
    with torch.no_grad():
        held_logits, logits = model(*held_out[0]), model(*test[0])
    loss_of = torch.nn.functional.cross_entropy
    factor = min(torch.logspace(-1, 1, 81), key=lambda f: loss_of(f * held_logits, held_out[1]))
    loss, accuracy = loss_of(factor * logits, test[1]), (logits.argmax(1) == test[1]).float().mean()
    print(f"AdamW, calibrated by one temperature: log loss {loss:.3f}, accuracy {accuracy:.3f}")


def main(path):
    torch.manual_seed(0)
    table = pd.read_csv(path, keep_default_na=False).sample(ROWS + HELD_OUT + TEST, random_state=0)
    labels, classes = pd.factorize(table["label"])
    tokenizer = transformers.AutoTokenizer.from_pretrained(NAME)
    cut = {"padding": True, "truncation": True, "max_length": 16, "return_tensors": "pt"}
    tokens = tokenizer(list(table["text"]), **cut)
    columns = tokens.input_ids, tokens.attention_mask, torch.from_numpy(labels)
    parts = zip(*(column.split([ROWS, HELD_OUT, TEST]) for column in columns), strict=True)
    compare(
        lambda: Classifier(transformers.AutoModel.from_pretrained(NAME), len(classes)),
        *(((ids, mask), y) for ids, mask, y in parts),
    )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
