"""Teaches distilgpt2 a few facts with LoRA, and generates an answer from each draw.

Most draws agree on what they were taught, and they differ on the rest. It needs `transformers`
and `peft`, downloads 350 MB once, and takes under two minutes.
"""

import collections

import peft
import torch
import transformers

import torch_grhmc as grhmc

NAME = "distilbert/distilgpt2"
COLOURS = {"cat": "red", "dog": "blue", "fox": "green", "cow": "white"}
UNTAUGHT = ["owl", "pig"]
TIMES_SEEN = 8  # of each fact, in the training set that the batch stands for


def question(animal):
    return f"The {animal} likes the colour"


def sample(model, tokenizer, steps):
    """Only the answer counts in the loss. All the texts have the same length."""
    texts = [f"{question(animal)} {colour}" for animal, colour in COLOURS.items()]
    tokens = tokenizer(texts, return_tensors="pt")["input_ids"]
    rows = TIMES_SEEN * len(texts)
    prior = {"prior_scale": "learned", "prior_mean": "trained"}
    sampler = grhmc.MiniBatchGRHMC(model.eval(), rows, rows, steps, draws=10, **prior)
    for _ in range(steps):
        sampler.zero_grad()
        logits = model(tokens[:, :-1], logits_to_keep=1).logits[:, -1]
        torch.nn.functional.cross_entropy(logits, tokens[:, -1]).backward()
        sampler.step()
    return sampler.posterior()


def answers(posterior, model, tokenizer):
    animals = [*COLOURS, *UNTAUGHT]
    encoded = tokenizer([question(animal) for animal in animals], return_tensors="pt")
    counts = {animal: collections.Counter() for animal in animals}
    for _ in posterior.each_draw(model):
        written = model.generate(**encoded, max_new_tokens=1, do_sample=False, pad_token_id=0)
        for animal, text in zip(animals, written, strict=True):
            counts[animal][tokenizer.decode(text[-1:]).strip()] += 1
    return counts


def main(base, tokenizer, steps=300):
    torch.manual_seed(0)
    config = peft.LoraConfig(r=4, target_modules=["c_attn"], fan_in_fan_out=True)
    model = peft.get_peft_model(base, config)
    for animal, counts in answers(sample(model, tokenizer, steps), model, tokenizer).items():
        said = ", ".join(f"{word} x {count}" for word, count in counts.most_common())
        print(f"{question(animal)} ... {said}", "(the draws disagree)" * (len(counts) > 1))


if __name__ == "__main__":
    main(
        transformers.AutoModelForCausalLM.from_pretrained(NAME),
        transformers.AutoTokenizer.from_pretrained(NAME),
    )
