"""The mean next-token chances of distilgpt2 with LoRA, over 40 draws and for 8 x 128 tokens, beside
plain passes. Needs `transformers` and `peft`, and Linux to read the memory.
"""

import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import peft
import torch
import transformers

import nn_models
import torch_grhmc as grhmc

from . import harness

_NAME, _DRAWS, _SHAPE, _PLAIN_PASSES = "distilbert/distilgpt2", 40, (8, 128), 3


def _megabytes(field: str) -> float:
    (found,) = re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(found) * 1024 / 1e6


def _cost(work: Callable[[], Any]) -> tuple[float, float]:
    """Its seconds, and the memory that it adds at its peak."""
    Path("/proc/self/clear_refs").write_text("5")  # which forgets the peak so far
    before, began = _megabytes("VmRSS"), time.perf_counter()
    work()
    return time.perf_counter() - began, _megabytes("VmHWM") - before


def measure() -> dict[str, float]:
    torch.manual_seed(0)
    base = transformers.AutoModelForCausalLM.from_pretrained(_NAME)
    config = peft.LoraConfig(r=8, target_modules=["c_attn"], fan_in_fan_out=True)
    model, tokens = peft.get_peft_model(base, config).eval(), torch.randint(5000, _SHAPE)
    options = {"prior_scale": "learned", "prior_mean": "trained"}
    sampler = grhmc.MiniBatchGRHMC(model, 1000, 3, _DRAWS + 10, _DRAWS, **options)
    for step in range(sampler.total_steps):  # any draws will do
        sampler.zero_grad()
        few = tokens[step % len(tokens), None, :4]
        model(few, labels=few).loss.backward()
        sampler.step()
    fit = nn_models.from_posterior(sampler.posterior(judge=False), model, "categorical")
    plain = torch.no_grad()(lambda: model(tokens).logits)
    passes = [_cost(plain) for _ in range(_PLAIN_PASSES)]
    seconds, memory = _cost(lambda: fit.predict({"input_ids": tokens}).mean)
    passes += [_cost(plain) for _ in range(_PLAIN_PASSES)]
    one, most = sum(t for t, _ in passes) / len(passes), max(size for _, size in passes)
    found = {"a pass, s": one, "a pass, MB": most}
    return found | {
        "time over 40 passes": seconds / (_DRAWS * one),
        "memory over one": memory / most,
    }


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    harness.report([harness.isolated("language_model:measure")], args.out / "language_model.md")


if __name__ == "__main__":
    main()
