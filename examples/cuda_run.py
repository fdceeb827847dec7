"""Many chains in float32 on a GPU, or a few on the CPU where there is none."""

import torch

import nn_models
import torch_grhmc as grhmc

# On a GPU a step costs about the same for hundreds of chains as for one.
on_gpu = {"device": "cuda", "chains": 256, "draws": 100, "warmup": 100}
options = on_gpu if torch.cuda.is_available() else {"device": "cpu"}

x, y = nn_models.simulate()
posterior = grhmc.sample(nn_models.TwoNeuron(), x, y, dtype=torch.float32, seed=0, **options)
print(
    f"On {options['device']}:", posterior.summary("gamma", "log_w").round(3).to_string(), sep="\n"
)
