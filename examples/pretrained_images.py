"""A sampled last layer on a pretrained ResNet-18. Needs `transformers` and `scikit-learn`;
downloads 45 MB once."""

import torch
from matplotlib import pyplot
from sklearn.datasets import load_digits
from torch.nn.functional import interpolate
from transformers import AutoModelForImageClassification

import nn_models

KNOWN = 5  # the network sees the digits 0 to 4, and is then shown the others too

digits = load_digits()
grey = torch.tensor(digits.images, dtype=torch.float32)[:, None] / 8 - 1
images = interpolate(grey, size=64, mode="bilinear").expand(-1, 3, -1, -1)
labels = torch.tensor(digits.target)
known = labels < KNOWN
x, y = images[known], labels[known]

model = AutoModelForImageClassification.from_pretrained(
    "microsoft/resnet-18", num_labels=KNOWN, ignore_mismatched_sizes=True
)
fit = nn_models.fit(model, x[:500], y[:500], "categorical", parameters="last_layer", seed=0)
print(fit)

familiar, unfamiliar = fit.predict(x[500:]), fit.predict(images[~known][:400])
print(familiar.scores(y[500:]))

figure, axes = pyplot.subplots(figsize=(6, 3.2), layout="constrained")
for label, prediction in (("new digits 0 to 4", familiar), ("digits 5 to 9", unfamiliar)):
    axes.hist(prediction.mutual_information, bins=30, range=(0, 1.5), alpha=0.6, label=label)
axes.set(xlabel="mutual information, nats", ylabel="images")
axes.legend()
figure.savefig("pretrained_images.png", dpi=110)
