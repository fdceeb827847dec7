"""From a table to a file that ONNX Runtime serves. Needs `onnxruntime` and `onnxscript`."""

import numpy as np
import onnxruntime
import pandas as pd
import torch

import nn_models

random = np.random.default_rng(0)
flats = pd.DataFrame(
    {"size": random.uniform(20, 120, 500), "area": random.choice(["old town", "suburb"], 500)}
)
rent = flats["size"] * np.where(flats["area"] == "suburb", 9, 14) + random.normal(0, 60, 500)
fit = nn_models.fit("auto", flats, rent, epochs=80, seed=0)

module, rows = fit.to_module(draws=32), fit.encode(flats)
torch.onnx.export(
    module,
    (rows,),
    "rent.onnx",
    input_names=["rows"],
    output_names=["mean", "std"],
    dynamo=True,
    dynamic_shapes=({0: torch.export.Dim("count", max=10**9)},),
    external_data=False,
    verbose=False,
)

# The server needs neither torch nor this package: a category is its place among the levels.
session = onnxruntime.InferenceSession("rent.onnx")
mean, std = session.run(None, {"rows": np.array([[50.0, 1.0]])})
print(f"50 square metres in the suburb: {mean[0]:.0f} +- {std[0]:.0f}")
served = session.run(None, {"rows": rows.numpy()})
print("ONNX Runtime agrees with torch:", np.allclose(served, torch.stack(module(rows)), rtol=1e-4))
