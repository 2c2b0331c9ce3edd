"""examples/vae.py resumes exactly, trains on a user's array, and explains bad input."""

import csv
import importlib
import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

EXAMPLES = Path(__file__).parents[1] / "examples"
SMALL = ["--hidden", "16", "--units", "3", "--batch-size", "16", "--draws", "20"]


@pytest.fixture(scope="module")
def vae():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(EXAMPLES)
        yield importlib.import_module("vae")


@pytest.fixture(scope="module")
def patterns(tmp_path_factory):
    """Two 4×4 images with 2% of their pixels flipped. 40 are for training: 3 uneven batches."""
    rng = np.random.default_rng(0)
    top = np.repeat([True, False], 8).reshape(4, 4)
    images = np.stack([top, ~top] * 25) ^ (rng.random((50, 4, 4)) < 0.02)
    path = tmp_path_factory.mktemp("data") / "patterns.npy"
    np.save(path, images)
    return path


def options(data, output, *more):
    return ["--data", str(data), "--output", str(output), *SMALL, *map(str, more)]


def train(vae, *args):
    return vae.train(vae.parse(options(*args)))


@pytest.fixture(scope="module")
def finished(vae, patterns, tmp_path_factory):
    output = tmp_path_factory.mktemp("run")
    train(vae, patterns, output, "--epochs", 1)
    return output / "checkpoint.pt"


@pytest.fixture
def checkpoint(finished, tmp_path):
    return Path(shutil.copy(finished, tmp_path))


def learned(run):
    state = run.state_dict()
    return state["vae"], state["optimizer"]["state"], state["elbo"]


@pytest.mark.parametrize("latent", ["gaussian", "bernoulli", "categorical"])
def test_resuming_continues_exactly(vae, patterns, tmp_path, latent):
    whole = train(vae, patterns, tmp_path / "a", "--latent", latent, "--epochs", 5)
    first = train(vae, patterns, tmp_path / "b", "--latent", latent, "--epochs", 3)
    resumed = train(vae, patterns, tmp_path / "b", "--latent", latent, "--epochs", 5, "--resume")
    assert whole.elbo.state_dict()
    torch.testing.assert_close(learned(resumed), learned(whole), rtol=0, atol=0)
    assert resumed.history[:2] == first.history
    assert resumed.history[-1] | {"seconds": 0} == whole.history[-1] | {"seconds": 0}


@pytest.mark.parametrize("latent", ["bernoulli", "categorical"])
def test_a_checkpoint_of_the_first_format_resumes(vae, patterns, tmp_path, latent):
    path = shutil.copy(
        Path(__file__).parent / f"saved/vae_v1_{latent}.pt", tmp_path / "checkpoint.pt"
    )
    saved = torch.load(path, weights_only=True)["content"]["state"]
    same = "--hidden", 4, "--latent", latent, "--resume"
    with pytest.raises(SystemExit, match="method was elbo and is now importance-weighted"):
        vae.main(options(patterns, tmp_path, *same, "--method", "importance-weighted"))
    opened = train(vae, patterns, tmp_path, *same, "--epochs", 2)
    expected = saved["vae"], saved["optimizer"]["state"], saved["elbo"]
    torch.testing.assert_close(learned(opened), expected, rtol=0, atol=0)
    longer = train(vae, patterns, tmp_path, *same, "--epochs", 4)
    assert longer.history[:2] == saved["history"] and longer.history[-1]["epoch"] == 4
    assert longer.history[-1].keys() == saved["history"][0].keys()


@pytest.mark.parametrize(
    ("latent", "method"), [("categorical", "elbo"), ("bernoulli", "importance-weighted")]
)
def test_a_checkpoint_of_the_second_format_resumes(vae, patterns, tmp_path, latent, method):
    path = shutil.copy(
        Path(__file__).parent / f"saved/vae_v2_{latent}.pt", tmp_path / "checkpoint.pt"
    )
    saved = torch.load(path, weights_only=True)["content"]["state"]
    same = "--hidden", 4, "--latent", latent, "--method", method, "--resume"
    opened = train(vae, patterns, tmp_path, *same, "--epochs", 2)
    expected = saved["vae"], saved["optimizer"]["state"], saved["elbo"]
    torch.testing.assert_close(learned(opened), expected, rtol=0, atol=0)
    longer = train(vae, patterns, tmp_path, *same, "--epochs", 3)
    assert longer.history[:2] == saved["history"] and longer.history[-1]["epoch"] == 3


@pytest.mark.parametrize(
    ("method", "latent"),
    [
        ("trapezoid", "categorical"),
        *(("importance-weighted", x) for x in ("gaussian", "bernoulli")),
    ],
)
def test_the_other_methods_learn_and_resume(vae, patterns, tmp_path, method, latent):
    same = "--method", method, "--latent", latent, "--lr", 0.03, "--evaluate-every", 99
    whole = train(vae, patterns, tmp_path / "a", *same, "--epochs", 15)
    assert whole.history[-1]["held_out_likelihood"] > -7  # Without the latents, -11.1 at best.
    train(vae, patterns, tmp_path / "b", *same, "--epochs", 2)
    resumed = train(vae, patterns, tmp_path / "b", *same, "--epochs", 15, "--resume")
    torch.testing.assert_close(learned(resumed), learned(whole), rtol=0, atol=0)


def test_a_run_that_diverges_says_so(vae, patterns, tmp_path):
    with pytest.raises(SystemExit, match="Epoch 1 diverged"):
        wild = "--method", "importance-weighted", "--latent", "gaussian", "--lr", 1e6
        vae.main(options(patterns, tmp_path, *wild))


def test_the_seed_changes_the_run(vae, patterns, tmp_path):
    a, b = (train(vae, patterns, tmp_path / s, "--epochs", 1, "--seed", s) for s in "01")
    assert a.history[0]["train_elbo"] != b.history[0]["train_elbo"]


@pytest.mark.parametrize("shape", [(4, 4), (16,)])
def test_it_learns_a_users_array_and_writes_everything(vae, patterns, tmp_path, shape):
    np.save(tmp_path / "grey.npy", np.load(patterns).reshape(-1, *shape) * np.uint8(200))
    output = tmp_path / "run"
    vae.main(options(tmp_path / "grey.npy", output, "--epochs", 20, "--lr", 0.03))
    figures = {"curves.png", "reconstructions.png", "samples.png"}
    assert {path.name for path in output.iterdir()} == figures | {"history.csv", "checkpoint.pt"}
    with (output / "history.csv").open() as file:
        last = list(csv.DictReader(file))[-1]
    # A model that ignores its latents gets 16 log ½ = -11.1 at best.
    assert -7 < float(last["held_out_elbo"]) < float(last["held_out_likelihood"]) < 0


def test_the_bounds_agree_with_enumeration(vae):
    model, x = vae.VAE("bernoulli", torch.full((6,), 0.5), 8, 3), torch.eye(6)
    for parameter in model.parameters():
        parameter.data *= 3
    z = torch.tensor(list(itertools.product([0.0, 1.0], repeat=3)))[:, None]
    log_p, log_q = model.log_joint(x, z).detach(), model.posterior(x).log_prob(z).detach()
    exact = torch.stack([(log_q.exp() * (log_p - log_q)).sum(0), log_p.logsumexp(0)]).mean(1)
    estimates = torch.tensor([vae.bounds(model, x, 2000) for _ in range(20)])
    tolerance = 5 * estimates.std(0) / 20**0.5
    assert ((estimates.mean(0) - exact).abs() < tolerance).all()
    assert exact[1] - exact[0] > tolerance.sum()


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones(20), "must have shape"),
        (np.ones((20, 0)), "must have shape"),
        (np.eye(3), "At least 5 examples"),
        (np.full((9, 2), np.nan), "NaN or infinite"),
        (np.eye(9) * 255, "run from 0 to 255"),
        (np.eye(9) - 1, "run from -1 to 0"),
        (np.eye(9) / 10, "are the same"),
        (np.full((9, 2), "a"), "real numbers"),
        (np.full((9, 2), None), "not an array of numbers"),
    ],
)
def test_a_bad_array_is_explained(vae, tmp_path, array, message):
    np.save(tmp_path / "bad.npy", array)
    with pytest.raises(SystemExit, match=message):
        vae.main(options(tmp_path / "bad.npy", tmp_path / "run"))
    assert not (tmp_path / "run").exists()


def test_a_file_that_is_not_an_array_is_explained(vae, tmp_path):
    with pytest.raises(SystemExit, match="Cannot open"):
        vae.main(options(tmp_path / "rows.csv", tmp_path))
    (tmp_path / "rows.csv").write_text("0,1,0\n1,0,1\n")
    with pytest.raises(SystemExit, match=r"numpy\.save"):
        vae.main(options(tmp_path / "rows.csv", tmp_path))


@pytest.mark.parametrize(
    "option", ["--epochs=0", "--lr=nan", "--seed=-1", "--device=abacus", "--method=trapezoid"]
)
def test_a_bad_option_is_named(vae, capsys, option):
    with pytest.raises(SystemExit):
        vae.parse([option, "--latent=gaussian"])
    assert option.partition("=")[0] in capsys.readouterr().err.splitlines()[-1]


def test_a_checkpoint_of_another_run_is_refused(vae, patterns, checkpoint, tmp_path):
    with pytest.raises(SystemExit, match="latent was bernoulli and is now gaussian"):
        vae.main(options(patterns, tmp_path, "--resume", "--latent", "gaussian"))
    np.save(tmp_path / "other.npy", ~np.load(patterns))
    with pytest.raises(SystemExit, match="data was"):
        vae.main(options(tmp_path / "other.npy", tmp_path, "--resume"))
    torch.save(torch.load(checkpoint, weights_only=True) | {"format": 99}, checkpoint)
    with pytest.raises(SystemExit, match="has format 99"):
        vae.main(options(patterns, tmp_path, "--resume"))


@pytest.mark.parametrize("damage", ["cut short", "one bit", "foreign"])
def test_a_damaged_checkpoint_is_refused(vae, patterns, checkpoint, damage):
    content = bytearray(checkpoint.read_bytes())
    weights = torch.load(checkpoint, weights_only=True)["content"]["state"]["vae"]
    if damage == "foreign":
        torch.save(weights, checkpoint)
    elif damage == "one bit":
        content[content.index(weights["encoder.0.weight"].numpy().tobytes())] ^= 1
        checkpoint.write_bytes(content)
    else:
        checkpoint.write_bytes(content[:-100])
    with pytest.raises(SystemExit, match="damaged"):
        vae.main(options(patterns, checkpoint.parent, "--resume"))


def test_a_checkpoint_is_neither_assumed_nor_replaced(vae, patterns, checkpoint, tmp_path):
    with pytest.raises(SystemExit, match="no checkpoint"):
        vae.main(options(patterns, tmp_path / "new", "--resume"))
    with pytest.raises(SystemExit, match="--overwrite"):
        vae.main(options(patterns, checkpoint.parent))


def test_an_interrupted_save_keeps_the_last_checkpoint(vae, patterns, checkpoint, monkeypatch):
    def interrupted(_, file):
        file.write(b"half")
        raise KeyboardInterrupt

    before = checkpoint.read_bytes()
    monkeypatch.setattr(torch, "save", interrupted)
    with pytest.raises(SystemExit, match="--resume"):
        vae.main(options(patterns, checkpoint.parent, "--resume"))
    assert list(checkpoint.parent.iterdir()) == [checkpoint]
    assert checkpoint.read_bytes() == before
