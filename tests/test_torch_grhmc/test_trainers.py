"""`Trainer` and Lightning. Only a last bias is sampled, which has an exact answer."""

import lightning
import pytest
import torch
import transformers
from accelerate.state import AcceleratorState
from processes import succeeds, two_ranks
from support import assert_means, silence
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader

import torch_grhmc as grhmc

pytestmark = pytest.mark.filterwarnings("ignore:The chain has not converged")
PRIOR, STEPS = 0.3, 500
OPTIONS = {"prior_scale": PRIOR, "draws": 200}
LENGTHS = [2, 9, 3, 7, 2, 9, 5]  # of each text, so that batches differ in their tokens


def assert_counts(biases, labels):
    """That many labels of class 1, and none of class 0, give the gap between the two biases."""
    gap = torch.linspace(-3, 6, 2000)
    exact = (labels * functional.logsigmoid(gap) - gap**2 / (4 * PRIOR**2)).softmax(0) @ gap
    assert_means(biases.diff().reshape(8, -1, 1), [exact])


def classifier():
    sizes = {
        "hidden_size": 2,
        "intermediate_size": 2,
        "max_position_embeddings": 2,
        "vocab_size": 2,
    }
    config = transformers.BertConfig(num_hidden_layers=0, num_attention_heads=1, **sizes)
    model = transformers.BertForSequenceClassification(config).requires_grad_(False)
    model.classifier.weight.zero_()
    model.classifier.bias.requires_grad_(True)
    return model, [{"input_ids": torch.ones(2).long(), "labels": torch.tensor(1)}] * 7, 7


def language_model():
    sizes = {"vocab_size": 2, "n_positions": 9, "n_embd": 2, "n_layer": 0, "n_head": 1}
    config = transformers.GPT2Config(
        **sizes, bos_token_id=0, eos_token_id=0, tie_word_embeddings=False, use_cache=False
    )
    model = transformers.GPT2LMHeadModel(config)
    model.lm_head = nn.Linear(2, 2)
    model.requires_grad_(False).lm_head.weight.zero_()
    model.lm_head.bias.requires_grad_(True)
    labels = [torch.where(torch.arange(9) < length, 1, -100) for length in LENGTHS]
    rows = [{"input_ids": torch.ones(9).long(), "labels": each} for each in labels]
    return model, rows, sum(LENGTHS) - len(LENGTHS)


def trainer_for(model, rows, folder, steps=STEPS, **options):
    AcceleratorState._reset_state(True)
    quiet = {
        "report_to": "none",
        "disable_tqdm": True,
        "save_strategy": "no",
        "logging_strategy": "no",
    }
    arguments = transformers.TrainingArguments(
        str(folder),
        max_steps=steps,
        use_cpu=True,
        per_device_train_batch_size=2,
        **quiet,
        **options,
    )
    return transformers.Trainer(model, arguments, train_dataset=rows)


@pytest.mark.quick("language_model")
@pytest.mark.parametrize("build", [classifier, language_model])
def test_each_label_counts_once_in_the_trainer(build, tmp_path):
    model, rows, labels = build()
    trainer = trainer_for(model, rows, tmp_path, gradient_accumulation_steps=3)
    sampler = grhmc.for_trainer(trainer, **OPTIONS)
    with silence():
        trainer.train()
        (biases,) = sampler.posterior().values()
    assert sampler._chain.problem.rows == labels
    assert_counts(biases, labels)


@pytest.mark.parametrize(
    ("build", "options", "cause"),
    [
        (classifier, {"gradient_accumulation_steps": 2, "max_grad_norm": 0}, "each row 2 times"),
        (classifier, {}, "clips"),
        (language_model, {"max_grad_norm": 0}, "mean over tokens"),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropout")
def test_a_plain_sampler_in_the_trainer_names_the_helper(build, options, cause, tmp_path):
    model, rows, _ = build()
    trainer = trainer_for(model, rows, tmp_path, 4, **options)
    trainer.optimizer = grhmc.MiniBatchGRHMC(model, 7, 4, 4, 1)
    with pytest.warns(grhmc.SamplingWarning, match=f"{cause}.*for_trainer"):
        trainer.train()


RANKS = """
import sys, torch, torch_grhmc as grhmc
sys.path[:0] = {paths}
from test_trainers import OPTIONS, classifier, trainer_for

model, rows, _ = classifier()
trainer = trainer_for(model, rows, "out", ddp_backend="gloo", gradient_accumulation_steps=2)
sampler = grhmc.for_trainer(trainer, **OPTIONS)
trainer.train()
torch.save(sampler.posterior()["classifier.bias"], f"{{trainer.args.process_index}}.pt")
torch.distributed.destroy_process_group()
"""


@pytest.mark.slow  # the quick tests count in one process, and share a chain
def test_each_row_counts_once_over_two_ranks(tmp_path, request):
    paths = [str(request.path.parent), str(request.path.parents[1])]
    succeeds(two_ranks(RANKS.format(paths=paths), cwd=tmp_path))
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert torch.equal(first, second)
    assert_counts(first, 7)


class Tokens(lightning.LightningModule):
    def __init__(self, make):
        super().__init__()
        self.bias, self.dropout, self.make = nn.Parameter(torch.zeros(2)), nn.Dropout(), make

    def training_step(self, batch, number):
        labels = batch[1].flatten()
        return functional.cross_entropy(self.dropout(self.bias.expand(len(labels), 2)), labels)

    def configure_optimizers(self):
        return self.make(self)


def in_lightning(make, epochs):
    rows = [(torch.zeros(1), torch.where(torch.arange(9) < n, 1, -100)) for n in LENGTHS]
    names = "logger enable_checkpointing enable_progress_bar enable_model_summary".split()
    options = {"accumulate_grad_batches": 3, "gradient_clip_val": 0.01} | dict.fromkeys(
        names, False
    )
    trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", **options)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        trainer.fit(Tokens(make), DataLoader(rows, 2, shuffle=True))
    return trainer.optimizers[0]


def test_each_token_counts_once_in_lightning():
    with silence():
        posterior = in_lightning(lambda m: grhmc.for_lightning(m, **OPTIONS), 300).posterior()
    assert_counts(posterior["bias"], sum(LENGTHS))
    with pytest.warns(grhmc.SamplingWarning) as caught:
        in_lightning(lambda m: grhmc.MiniBatchGRHMC(m, 7, 6, 4, 1), 1)
    said = " ".join(str(warning.message) for warning in caught)
    assert all(word in said for word in ("clips", "tokens", "Dropout", "for_lightning"))
