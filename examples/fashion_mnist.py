"""An image classifier's posterior, from an ordinary training loop.

    python examples/fashion_mnist.py [FOLDER [EPOCHS]]

The images are Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017): apt install dataset-fashion-mnist.
"""

import gzip
import sys
from pathlib import Path

import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torch_grhmc as grhmc

FOLDER = Path("/usr/share/datasets/fashion-mnist")
BATCH = 256


def standardised(images):
    return (images - 0.286) / 0.353


def read(folder, part):
    def numbers(name, header):
        content = bytearray(gzip.decompress((folder / f"{part}-{name}-ubyte.gz").read_bytes()))
        return torch.frombuffer(content, dtype=torch.uint8, offset=header)

    images = numbers("images-idx3", 16).reshape(-1, 1, 28, 28)
    return standardised(images / 255), numbers("labels-idx1", 8).long()


def main(folder=FOLDER, epochs=40):
    folder, epochs = Path(folder), int(epochs)
    if not (folder / "train-images-idx3-ubyte.gz").exists():
        sys.exit(f"No images in {folder}. Install dataset-fashion-mnist, or name their folder.")
    (x, y), (x_test, y_test) = read(folder, "train"), read(folder, "t10k")
    torch.manual_seed(0)
    model = nn.Sequential(nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10))

    steps = epochs * len(y.split(BATCH))
    sampler = grhmc.MiniBatchGRHMC(model, len(y), BATCH, steps, prior_scale=0.2, temperature=0.1)
    for epoch in range(1, epochs + 1):
        for rows in torch.randperm(len(y)).split(BATCH):
            sampler.zero_grad()
            loss = cross_entropy(model(x[rows]), y[rows])
            loss.backward()
            sampler.step()
        if epoch % 5 == 0:
            print(f"epoch {epoch}: {sampler.phase}, loss {loss.item():.3f}")

    each = sampler.posterior().predict(model, x_test)[0].softmax(-1)  # (draws, rows, classes)
    for name, chances in ("one draw", each[-1]), (f"{len(each)} draws", each.mean(0)):
        accuracy = (chances.argmax(1) == y_test).float().mean()
        log_density = chances[range(len(y_test)), y_test].log().mean()
        print(f"{name}: accuracy {accuracy:.3f}, log density {log_density:.3f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
