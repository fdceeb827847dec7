"""A sampled head on a pretrained text encoder. Needs `transformers`; downloads 90 MB once."""

import itertools

from matplotlib import pyplot
from transformers import AutoModelForSequenceClassification, AutoTokenizer

import nn_models

NAME = "sentence-transformers/all-MiniLM-L6-v2"
WORDS = {
    "bad": ["awful", "dull", "disappointing", "terrible", "a waste of money", "poorly made"],
    "good": ["wonderful", "superb", "delightful", "excellent", "worth every penny", "well made"],
}
UNRELATED = ["Water boils at 100 degrees.", "The train leaves at six.", "Add two eggs and stir."]
UNRELATED += ["Mars has two moons.", "Turn left at the bridge.", "Seven is a prime number."]


def reviews(things):
    pairs = [
        (f"The {t} was {w}.", label)
        for label, ws in WORDS.items()
        for t, w in itertools.product(things, ws)
    ]
    return [text for text, _ in pairs], [label for _, label in pairs]


tokenizer = AutoTokenizer.from_pretrained(NAME)
model = AutoModelForSequenceClassification.from_pretrained(NAME, num_labels=2)


def encode(texts):
    return tokenizer(texts, padding=True, return_tensors="pt")


texts, labels = reviews(["film", "book", "meal", "hotel", "phone", "concert"])
fit = nn_models.fit(model, encode(texts), labels, "categorical", parameters="last_layer", seed=0)
print(fit)

new_texts, new_labels = reviews(["camera", "play"])
familiar, unfamiliar = fit.predict(encode(new_texts)), fit.predict(encode(UNRELATED))
print(familiar.scores(new_labels))

figure, axes = pyplot.subplots(figsize=(6, 3.2), layout="constrained")
for label, prediction in (("new reviews", familiar), ("unrelated sentences", unfamiliar)):
    axes.plot(prediction.mean[:, 1], prediction.mutual_information, "o", label=label)
axes.set(xlabel="P(good)", ylabel="mutual information, nats", xlim=(0, 1))
axes.legend()
figure.savefig("pretrained_text.png", dpi=110)
