"""The chains shared among ranks, with a checkpoint:

    torchrun --standalone --nproc-per-node=2 examples/torchrun_run.py

The script is the same as for one process. Run it again after a kill, and it resumes.
"""

import os

import nn_models
import torch_grhmc as grhmc

x, y = nn_models.simulate()
posterior = grhmc.sample(
    nn_models.TwoNeuron(), x, y, chains=8, seed=0, checkpoint="results/two_neuron.checkpoint"
)
if os.environ.get("RANK", "0") == "0":
    posterior.save("results/two_neuron.pt")
    print(posterior, posterior.summary("gamma", "log_w").round(3).to_string(), sep="\n")
