"""MiniBatchGRHMC as the optimiser of Hugging Face's Trainer, on a tiny BERT."""

import tempfile

import torch
import transformers

import torch_grhmc as grhmc

ROWS, BATCH, EPOCHS = 512, 64, 150

transformers.set_seed(0)
tokens = torch.randint(1, 8, (2 * ROWS, 4))
labels = (tokens == 1).any(1).long()
rows = [{"input_ids": ids, "labels": label} for ids, label in zip(tokens, labels, strict=True)]
sizes = {"hidden_size": 8, "intermediate_size": 8, "max_position_embeddings": 4, "vocab_size": 8}
# Dropout would add its own noise to the gradients, and change the model that is sampled.
no_dropout = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}
config = transformers.BertConfig(num_hidden_layers=1, num_attention_heads=1, **sizes, **no_dropout)
model = transformers.BertForSequenceClassification(config)

sampler = grhmc.MiniBatchGRHMC(model, ROWS, BATCH, EPOCHS * ROWS // BATCH)
with tempfile.TemporaryDirectory() as folder:
    arguments = transformers.TrainingArguments(
        folder,
        num_train_epochs=EPOCHS,
        per_device_train_batch_size=BATCH,
        max_grad_norm=0,  # clipping would weaken the data against the prior
        report_to="none",
        disable_tqdm=True,
    )
    transformers.Trainer(
        model, arguments, train_dataset=rows[:ROWS], optimizers=(sampler, None)
    ).train()

logits = sampler.posterior().predict(lambda ids: model.eval()(ids).logits, tokens[ROWS:])
guesses = logits.softmax(-1).mean((0, 1)).argmax(1)
print(f"held-out accuracy: {(guesses == labels[ROWS:]).float().mean():.2f}")
