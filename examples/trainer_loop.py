"""MiniBatchGRHMC as the optimiser of Hugging Face's Trainer, on a tiny BERT."""

import tempfile

import torch
import transformers

import torch_grhmc as grhmc

ROWS, BATCH, EPOCHS = 512, 64, 80

transformers.set_seed(0)
tokens = torch.randint(1, 8, (2 * ROWS, 4))
labels = (tokens == 1).any(1).long()
rows = [{"input_ids": ids, "labels": label} for ids, label in zip(tokens, labels, strict=True)]
sizes = {"hidden_size": 8, "intermediate_size": 8, "max_position_embeddings": 4, "vocab_size": 8}
config = transformers.BertConfig(num_hidden_layers=1, num_attention_heads=1, **sizes)
model = transformers.BertForSequenceClassification(config)

with tempfile.TemporaryDirectory() as folder:
    arguments = transformers.TrainingArguments(
        folder,
        num_train_epochs=EPOCHS,
        per_device_train_batch_size=BATCH,
        report_to="none",
        disable_tqdm=True,
    )
    trainer = transformers.Trainer(model, arguments, train_dataset=rows[:ROWS])
    grhmc.for_trainer(trainer, prior_scale="learned")
    trainer.train()
    guesses = torch.tensor(trainer.predict(rows[ROWS:]).predictions).argmax(1)  # by all the draws

print(f"held-out accuracy: {(guesses == labels[ROWS:]).float().mean():.2f}")
