"""An image classifier's posterior from an ordinary training loop, beside an ensemble of four.

    python examples/fashion_mnist.py [FOLDER [EPOCHS]]

The images are Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017): apt install dataset-fashion-mnist.
"""

import gzip
import sys
import time
from pathlib import Path

import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torch_grhmc as grhmc

FOLDER = Path("/usr/share/datasets/fashion-mnist")
MEMBERS = 4


def standardised(images):
    return (images - 0.286) / 0.353


def read(folder, part):
    def numbers(name, header):
        content = bytearray(gzip.decompress((folder / f"{part}-{name}-ubyte.gz").read_bytes()))
        return torch.frombuffer(content, dtype=torch.uint8, offset=header)

    images = numbers("images-idx3", 16).reshape(-1, 1, 28, 28)
    return standardised(images / 255), numbers("labels-idx1", 8).long()


def network():
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10))


def train(model, optimizer, x, y, epochs, batch, schedule=None):
    for _ in range(epochs):
        for rows in torch.randperm(len(y)).split(batch):
            optimizer.zero_grad()
            cross_entropy(model(x[rows]), y[rows]).backward()
            optimizer.step()
            if schedule:
                schedule.step()


def sampled(x, y, x_test, epochs, batch=1000):
    """Each draw's logits. A larger batch than training likes pays here, by its longer steps."""
    model, steps = network(), epochs * len(y.split(batch))
    sampler = grhmc.MiniBatchGRHMC(
        model, len(y), batch, steps, prior_scale="learned", temperature=0.5
    )
    train(model, sampler, x, y, epochs, batch)
    return sampler.posterior(judge=False).predict(model, x_test)[0]


def ensemble(x, y, x_test, epochs, batch=256):
    logits = []
    for _ in range(MEMBERS):
        model, steps = network(), epochs * len(y.split(batch))
        optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.05)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, steps, pct_start=0.1)
        train(model, optimizer, x, y, epochs, batch, schedule)
        logits.append(model(x_test).detach())
    return torch.stack(logits)


def main(folder=FOLDER, epochs=15):
    """`epochs` are those of each member. The sampler's one chain gets twice as many."""
    folder, epochs = Path(folder), int(epochs)
    if not (folder / "train-images-idx3-ubyte.gz").exists():
        sys.exit(f"No images in {folder}. Install dataset-fashion-mnist, or name their folder.")
    (x, y), (x_test, y_test) = read(folder, "train"), read(folder, "t10k")
    torch.manual_seed(0)
    for name, method, passes in (
        ("draws", sampled, 2 * epochs),
        ("AdamW networks", ensemble, epochs),
    ):
        began = time.perf_counter()
        logits = method(x, y, x_test, passes)
        seconds, chances = time.perf_counter() - began, logits.softmax(-1).mean(0)
        accuracy = (chances.argmax(1) == y_test).float().mean()
        log_density = chances[range(len(y_test)), y_test].log().mean()
        print(
            f"{len(logits)} {name}: accuracy {accuracy:.3f}, log density {log_density:.3f}, "
            f"{seconds:.0f} s"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
