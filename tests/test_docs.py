"""The docs' examples, the example scripts, the paper's figures and the wheel all run."""

import gzip
import re
import runpy
import shutil
import zipfile
from importlib import metadata

import numpy as np
import pytest
import torch
from processes import ROOT, TORCHRUN, forked, python, succeeds
from support import STANDARD_ERRORS, generator, seeded

from benchmarks import calibration, paper
from examples import fashion_mnist

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
pytestmark = [
    pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning"),
    pytest.mark.usefixtures("scratch"),
]


def _tiny_encoder(folder):
    """A random model in the place of one that would be downloaded."""
    transformers = pytest.importorskip("transformers")
    words = "[PAD] [UNK] [CLS] [SEP] [MASK] loved joy bore dull".split()
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 1}
    config = transformers.BertConfig(vocab_size=len(words), num_hidden_layers=1, **sizes)
    seeded(lambda: transformers.BertModel(config)).save_pretrained(folder)
    (folder / "vocab.txt").write_text("\n".join(words))
    return folder.as_posix()


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_examples_in_the_docs(page, hurried, tmp_path):
    script = tmp_path / "page.py"
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))
    if ENCODER in code:
        code = code.replace(ENCODER, _tiny_encoder(tmp_path / "encoder"))
    script.write_text(code)
    assert {"posterior", "fit", "longer", "Counts"} & set(runpy.run_path(str(script)))


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("training_loop", "posterior:"),
        ("piecewise_density", "wall"),
        ("cuda_run", "log_w[1]"),
        ("bands", "60 rows"),
        ("onnx_serving", "ONNX Runtime agrees with torch: True"),
    ],
)
def test_example_scripts(name, expected, hurried, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert expected in capsys.readouterr().out


def test_the_physics_example_finds_its_rate(hurried):
    """A hurried run has not converged, but the equation that it samples must be the right one."""
    found = runpy.run_path(str(ROOT / "examples/physics_informed.py"))
    model, rows = found["model"], [found[name] for name in ("seen_at", "seen", "times")]
    del model.u
    model.u = lambda t: (-1.5 * t).exp()
    levels = []
    for rate in (1.0, 1.5, 2.0):
        model.log_rate.data.fill_(np.log(rate))
        levels.append(float(model(*rows)))
    assert levels[1] > max(levels[0], levels[2]) + 10
    assert hurried or abs(found["rates"].mean() - 1.5) < 3 * found["rates"].std() < 0.75


@pytest.mark.slow  # `test_trainers` runs the same two trainers
@pytest.mark.parametrize("name", ["lightning_loop", "trainer_loop"])
def test_the_sampler_in_other_libraries_trainers(name, capsys):
    with torch.random.fork_rng(devices=[]):
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert float(capsys.readouterr().out.rpartition("held-out accuracy:")[2]) > 0.9


@pytest.mark.parametrize("name", ["claims", "lifetimes"])
def test_the_examples_of_counts_and_censoring_find_the_truth(name, hurried):
    found = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    prediction, truth = found["prediction"], torch.tensor(found["truth"])
    assert ((prediction.mean - truth).abs() < STANDARD_ERRORS * prediction.model_std).all()
    assert hurried or (prediction.model_std < 0.25 * truth).all()


def test_the_image_example_on_simulated_files(tmp_path, capsys):
    labels = np.arange(512, dtype=np.uint8) % 10
    images = 255 * (np.arange(784) % 10 == labels[:, None]).astype(np.uint8)
    for part in ("train", "t10k"):
        for name, header, values in ("images-idx3", 16, images), ("labels-idx1", 8, labels):
            content = gzip.compress(bytes(header) + values.tobytes())
            (tmp_path / f"{part}-{name}-ubyte.gz").write_bytes(content)
    fashion_mnist.main(tmp_path, 40)
    said = capsys.readouterr().out
    assert "40 draws: accuracy 1.000" in said
    assert "4 AdamW networks: accuracy 1.000" in said


def test_the_lora_example_on_a_tiny_encoder(capsys):
    """The label is the first token's half of the vocabulary."""
    transformers = pytest.importorskip("transformers")
    example = runpy.run_path(str(ROOT / "examples/pretrained_lora.py"))
    sizes = {"vocab_size": 4, "hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 1}
    config = transformers.BertConfig(num_hidden_layers=2, **sizes)
    ids = torch.randint(4, (3, 384, 1), generator=generator(0))
    parts = [((part, torch.ones_like(part)), part[:, 0] // 2) for part in ids]

    def build():
        return example["Classifier"](transformers.BertModel(config), 2)

    seeded(lambda: example["compare"](build, *parts))
    said = capsys.readouterr().out
    assert "Calibrated on held-out rows" in said
    assert re.findall(r"accuracy ([\d.]+)", said) == ["1.000", "1.000"]


def test_the_draws_of_a_tiny_language_model_agree_on_what_they_were_taught(capsys):
    transformers = pytest.importorskip("transformers")
    example = runpy.run_path(str(ROOT / "examples/generate_by_draw.py"))
    words = " ".join(map(example["question"], [*example["COLOURS"], *example["UNTAUGHT"]])).split()
    words = ["", *sorted({*words, *example["COLOURS"].values()})]

    class Tokenizer:
        def __call__(self, texts, return_tensors):
            return {"input_ids": torch.tensor([list(map(words.index, t.split())) for t in texts])}

        def decode(self, tokens):
            return words[tokens[0]]

    sizes = {"n_embd": 32, "n_layer": 1, "n_head": 2, "initializer_range": 0.3}
    config = transformers.GPT2Config(vocab_size=len(words), bos_token_id=0, eos_token_id=0, **sizes)
    seeded(lambda: example["main"](transformers.GPT2LMHeadModel(config), Tokenizer()))
    lines = capsys.readouterr().out.splitlines()
    for line, colour in zip(lines, example["COLOURS"].values(), strict=False):
        assert f"... {colour} x" in line
    assert any("disagree" in line for line in lines[4:])


@pytest.mark.slow  # a command runs under torchrun in the quick tests
def test_the_torchrun_example(tmp_path):
    """Its ranks are fresh interpreters, as a user's are."""
    output = succeeds(forked(*TORCHRUN, ROOT / "examples/torchrun_run.py", cwd=tmp_path))
    assert output.count("8 chains x 1000 draws") == 1


@pytest.mark.slow
def test_the_papers_figures(tmp_path):
    paper.main(["--quick", "--data", "", "--out", str(tmp_path)])
    drawn = {path.name for path in tmp_path.glob("*.png")}
    assert drawn == set(re.findall(r"figures/(\w+\.png)", (ROOT / "docs/paper.md").read_text()))


def test_the_main_job_runs_from_a_wheel(tmp_path):
    source = shutil.copytree(
        ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "build", "results")
    )
    offline = "--no-deps", "--no-build-isolation", "--disable-pip-version-check"
    succeeds(python("-m", "pip", "wheel", "--quiet", *offline, "-w", tmp_path, source))
    (wheel,) = tmp_path.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    (installed,) = metadata.distributions(path=[str(tmp_path / "site")])
    module, function = installed.entry_points["grhmc"].value.split(":")
    job = f"import {module} as m; print(m.__file__); raise SystemExit(m.{function}())"
    arguments = "-c", job, "fit", "--draws", "50"
    done = python(*arguments, cwd=tmp_path, PYTHONPATH=str(tmp_path / "site"))
    assert str(tmp_path / "site") in succeeds(done)
    assert "uncompiled" not in done.stderr
    assert (tmp_path / "results/nn_models/predictions.png").exists()


@pytest.mark.slow
def test_calibration_passes_and_fails_without_a_jacobian(monkeypatch):
    assert calibration.p_value(calibration.ranks("simplex", 150)["quantity"]) > 1e-3
    monkeypatch.setattr("torch_grhmc._regions.coordinates._Simplex.log_jacobian", lambda *_: 0.0)
    assert calibration.p_value(calibration.ranks("simplex", 150)["quantity"]) < 1e-3
