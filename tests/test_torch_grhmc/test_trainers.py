"""`Trainer` and Lightning. Only a last bias is sampled, which has an exact answer."""

import lightning
import numpy as np
import peft
import pytest
import torch
import transformers
from accelerate.state import AcceleratorState
from processes import succeeds, two_ranks
from support import assert_means, seeded, silence
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader

import torch_grhmc as grhmc

pytestmark = pytest.mark.filterwarnings("ignore:The chain has not converged")
PRIOR, STEPS = 0.3, 900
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


@pytest.mark.quick(build=language_model)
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


SIZES = {"vocab_size": 6, "hidden_size": 4, "intermediate_size": 4, "num_attention_heads": 1}
IDS = torch.randint(1, 6, (8, 4), generator=torch.Generator().manual_seed(0))
SOUNDS = torch.randn(8, 48, generator=torch.Generator().manual_seed(0))


def bert(kind="SequenceClassification", **more):
    config = transformers.BertConfig(num_hidden_layers=1, initializer_range=0.5, **SIZES, **more)
    return seeded(lambda: getattr(transformers, f"BertFor{kind}")(config))


def speech(**more):
    front = {"conv_dim": (4,), "conv_stride": (2,), "conv_kernel": (2,), "num_hidden_layers": 1}
    places = {"num_conv_pos_embeddings": 2, "num_conv_pos_embedding_groups": 1}
    config = transformers.Wav2Vec2Config(**SIZES, **front, **places, **more)
    return seeded(lambda: transformers.Wav2Vec2ForCTC(config))


def with_dora():
    config = peft.LoraConfig(r=2, target_modules=["value"], use_dora=True, init_lora_weights=False)
    return seeded(lambda: peft.get_peft_model(bert(), config))


CLASSES = {"input_ids": IDS, "labels": IDS[:, 0] % 2}
ANSWERS = {"input_ids": IDS, "start_positions": IDS[:, 0] % 4, "end_positions": IDS[:, 1] % 4}
# Each has a model, its rows, and the factor from its loss on them all to their log likelihood.
TASKS = {
    "classes": (bert, CLASSES, 8),
    "several labels": (bert, {"input_ids": IDS, "labels": (IDS[:, :2] % 2).float()}, 16),
    "answers": (lambda: bert("QuestionAnswering"), ANSWERS, 16),
    "summed": (speech, {"input_values": SOUNDS, "labels": IDS[:, :3]}, 1),
    "detached": (with_dora, CLASSES, 8),
}


def as_rows(batch):
    return [{name: values[at] for name, values in batch.items()} for at in range(8)]


@pytest.mark.parametrize("task", [*TASKS, "shrunk"])
def test_the_first_gradient_is_the_log_likelihoods(task, tmp_path):
    """The answer is a central difference, which no `detach` can mislead."""
    build, batch, factor = TASKS.get(task, TASKS["classes"])
    model, seen = build().double(), []
    batch = {name: v.double() if v.is_floating_point() else v for name, v in batch.items()}
    weight = next(p for p in model.parameters() if p.requires_grad and p.ndim == 2)
    direction, first, losses = torch.randn_like(weight), weight.detach().clone(), []
    for step in (1e-2, -1e-2, 0):
        weight.data.copy_(first + step * direction / direction.norm())
        losses.append(model.eval()(**batch).loss.item())

    class Read(transformers.TrainerCallback):
        def on_pre_optimizer_step(self, *args, **kwargs):
            seen.append(float((weight.grad * direction).sum() / direction.norm()))

    def run_out_of_memory(module, args, kwargs):
        if module.training and torch.is_grad_enabled() and len(kwargs["input_ids"]) > 1:
            raise RuntimeError("CUDA out of memory.")

    options = {
        "gradient_accumulation_steps": 4,
        "neftune_noise_alpha": 5.0 * (task == "classes") or None,
    }
    if task == "shrunk":
        model.register_forward_pre_hook(run_out_of_memory, with_kwargs=True)
        options |= {"auto_find_batch_size": True, "gradient_accumulation_steps": 8}
    rows = as_rows(batch) * (2 if task == "shrunk" else 1)
    trainer = trainer_for(model, rows, tmp_path, 4, **options)
    if task == "shrunk":  # so that the first step of single rows sees each row once
        trainer._get_train_sampler = lambda *_: torch.utils.data.SequentialSampler(rows)
    trainer.add_callback(Read())
    with silence():
        sampler = grhmc.for_trainer(trainer, draws=2, prior_scale=1.0)
        trainer.train()
    expected = factor * len(rows) / 8 * (losses[0] - losses[1]) / 2e-2
    assert sampler._chain.problem.rows * seen[0] == pytest.approx(expected, rel=0.01)


def test_a_loss_that_is_no_likelihood_is_named(tmp_path):
    class Noisy(nn.Identity):
        def forward(self, x):
            return x + self.training * torch.randn_like(x)

    noisy, uneven = bert(), IDS.where(torch.arange(4) <= torch.arange(8)[:, None] % 2 * 3, -100)
    noisy.dropout = Noisy()
    faults = {
        "squared error.*0.71": (bert(num_labels=1), CLASSES | {"labels": SOUNDS[:, 0]}),
        "Two passes": (noisy, CLASSES),
        "not the sum or the mean": (
            speech(ctc_loss_reduction="mean"),
            {"input_values": SOUNDS, "labels": uneven},
        ),
    }
    for words, (model, batch) in faults.items():
        trainer = trainer_for(model, as_rows(batch), tmp_path)
        trainer._train_batch_size = 8
        with pytest.warns(grhmc.SamplingWarning, match=words):
            grhmc.for_trainer(trainer, prior_scale="learned")
    trainer.model_init = bert
    with pytest.raises(ValueError, match="model_init"):
        grhmc.for_trainer(trainer)


@pytest.mark.parametrize("task", ["classes", "several labels", "answers"])
def test_the_trainer_predicts_with_all_the_draws_and_saves_them(task, tmp_path):
    build, batch, _ = TASKS[task]
    trainer = trainer_for(build(), as_rows(batch), tmp_path, 30)
    grhmc.for_trainer(trainer, draws=5, prior_scale="learned", prior_mean="trained")
    trainer.train()
    found = trainer.predict(as_rows(batch))
    trainer.save_model(tmp_path / "shared")
    with silence():
        model = type(trainer.model).from_pretrained(tmp_path / "shared")
        drawn = grhmc.load(tmp_path / "shared" / "posterior.pt").predict(model, input_ids=IDS)
    if task == "several labels":
        expected = drawn.logits.sigmoid().mean((0, 1)).logit()
        loss = functional.binary_cross_entropy_with_logits(expected, batch["labels"])
    else:
        expected = torch.stack([z.softmax(-1).mean((0, 1)).log() for z in drawn.values()])
        labels = torch.stack([v for name, v in batch.items() if name != "input_ids"])
        loss = functional.nll_loss(expected.flatten(0, 1), labels.flatten())
    predictions = torch.tensor(np.array(found.predictions)).view_as(expected)
    torch.testing.assert_close(predictions, expected, rtol=1e-4, atol=1e-5)
    assert found.metrics["test_loss"] == pytest.approx(float(loss), rel=1e-4)


@pytest.mark.parametrize(("stop", "words"), [(5, "no draw yet"), (27, r"has \d of the draws")])
def test_a_trainer_that_stops_early_says_what_it_lacks(stop, words, tmp_path):
    class Stop(transformers.TrainerCallback):
        def on_step_end(self, args, state, control, **kwargs):
            control.should_training_stop = state.global_step == stop

    trainer = trainer_for(bert(), as_rows(CLASSES), tmp_path, 30)
    trainer.add_callback(Stop())
    grhmc.for_trainer(trainer, draws=5, prior_scale="learned")
    with pytest.warns(grhmc.SamplingWarning, match=f"step {stop} of 30.*{words}"):
        trainer.train()
    trainer.save_model()
    assert (tmp_path / "posterior.pt").exists() == (stop > 5)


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
        posterior = in_lightning(lambda m: grhmc.for_lightning(m, **OPTIONS), 900).posterior()
    assert_counts(posterior["bias"], sum(LENGTHS))
    with pytest.warns(grhmc.SamplingWarning) as caught:
        in_lightning(lambda m: grhmc.MiniBatchGRHMC(m, 7, 6, 4, 1), 1)
    said = " ".join(str(warning.message) for warning in caught)
    assert all(word in said for word in ("clips", "tokens", "Dropout", "for_lightning"))
