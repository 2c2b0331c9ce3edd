"""Trains a variational autoencoder with Gaussian, Bernoulli or categorical latents.

    python examples/vae.py --latent categorical --epochs 20
    python examples/vae.py --latent categorical --epochs 60 --resume
    python examples/vae.py --method trapezoid
    python examples/vae.py --latent gaussian --method importance-weighted --particles 10
    python examples/vae.py --data mine.npy --output runs/mine

  --method             trains with
  elbo                 TraceCV_ELBO, unbiased, on any of the three
  trapezoid            kl with Trapezoid(): discrete latents only, biased, and the soonest done
  importance-weighted  the tighter bound of importance_weighted, unbiased, on any of the three

The model and guide are in vae_parts/model.py. The default data are 5,000 digits from MNIST (LeCun,
Cortes and Burges). The output folder gets history.csv, curves.png, reconstructions.png,
samples.png and checkpoint.pt.
"""

import argparse
import math
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyro
import torch
from tqdm import tqdm
from vae_parts.checkpoint import CheckpointError, load_checkpoint, save_checkpoint
from vae_parts.data import Data, DataError, load_data
from vae_parts.measures import bounds, gradient_variance
from vae_parts.model import LATENTS, VAE
from vae_parts.objectives import OBJECTIVES, TorchObjective
from vae_parts.outputs import write_outputs

import torch_cvvb as cvvb

# The options that decide the result. A run resumes only with the same ones.
SETTINGS = ("latent", "units", "hidden", "particles", "batch_size", "lr", "seed", "draws")
SETTINGS += ("method",)


class Run:
    """A model in training, with everything that a checkpoint has to hold."""

    def __init__(self, args: argparse.Namespace, data: Data) -> None:
        self.args, self.data = args, data
        pyro.clear_param_store()
        torch.manual_seed(args.seed)
        self.vae = VAE(args.latent, data.train.mean(0), args.hidden, args.units)
        self.optimizer = torch.optim.Adam(self.vae.parameters(), args.lr)
        self.elbo = self.new_objective()
        self.epoch, self.seconds = 0, 0.0
        self.history: list[dict[str, float]] = []

    def new_objective(self) -> cvvb.TraceCV_ELBO | TorchObjective:
        """What `--method` names."""
        if self.args.method in OBJECTIVES:
            return TorchObjective(self.args.method, self.vae, self.args.particles)
        return self.new_elbo()

    def new_elbo(self, estimator: cvvb.estimators.Estimator | None = None) -> cvvb.TraceCV_ELBO:
        """The model broadcasts over particles, and saying so saves a little time."""
        return cvvb.TraceCV_ELBO(
            self.args.particles, max_plate_nesting=1, vectorize_particles=True, estimator=estimator
        )

    def train_epoch(self) -> float:
        """One pass over the training data. Returns the mean bound met on the way."""
        # With a seed for each epoch, no device's generator has to be saved.
        torch.manual_seed(hash((self.args.seed, self.epoch)))
        train, loss, start = self.data.train, 0.0, time.perf_counter()
        self.epoch += 1
        for rows in torch.randperm(len(train)).split(self.args.batch_size):
            try:
                loss += self.elbo.loss_and_grads(self.vae.model, self.vae.guide, train[rows])
            except ValueError as error:  # kl refuses a density that is not finite.
                if "infinite or NaN" not in str(error):
                    raise
                return math.nan
            self.optimizer.step()
            self.optimizer.zero_grad()
        self.seconds += time.perf_counter() - start
        return -loss / len(train)

    def evaluate(self) -> None:
        """Adds a row to the history. It is off the clock, and does not change the training."""
        vae, data = self.vae, self.data
        row = {"epoch": self.epoch, "seconds": self.seconds}
        row["train_elbo"], _ = bounds(vae, data.train, 1)
        row["held_out_elbo"], row["held_out_likelihood"] = bounds(
            vae, data.held_out, self.args.draws
        )
        ours = self.new_objective()
        label = self.args.method if self.args.method in OBJECTIVES else "TraceCV_ELBO"
        ours.load_state_dict(self.elbo.state_dict())
        x = data.train[: self.args.batch_size]
        for name, elbo in {label: ours, **self.reference()}.items():
            torch.manual_seed(self.args.seed)
            row[f"variance_{name}"] = gradient_variance(vae, elbo, x, repeats=10)
        self.history.append(row)

    def reference(self) -> dict[str, pyro.infer.ELBO]:
        """The estimators whose variance is measured beside ours, on the same weights."""
        particles = self.args.particles
        elbos = {"Trace_ELBO": pyro.infer.Trace_ELBO(particles, 1, vectorize_particles=True)}
        if self.args.latent != "gaussian" and particles > 1:
            elbos["Covariance"] = self.new_elbo(cvvb.estimators.Covariance())
        return elbos

    def state_dict(self) -> dict[str, Any]:
        """The ELBO has a state too: the control variates that it has learned."""
        state = {name: getattr(self, name).state_dict() for name in ("vae", "optimizer", "elbo")}
        return state | {"epoch": self.epoch, "seconds": self.seconds, "history": self.history}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continues from the result of `state_dict`."""
        for name in ("vae", "optimizer", "elbo"):
            getattr(self, name).load_state_dict(state[name])
        self.epoch, self.seconds, self.history = state["epoch"], state["seconds"], state["history"]


def train(args: argparse.Namespace) -> Run:
    """Trains up to `args.epochs`, with a checkpoint after each one."""
    checkpoint = args.output / "checkpoint.pt"
    if checkpoint.exists() and not (args.resume or args.overwrite):
        raise CheckpointError(f"{checkpoint} exists. Pass --resume, --overwrite or a new --output.")
    data = load_data(args.data, args.device)
    if args.quick:
        data = data._replace(train=data.train[:640], held_out=data.held_out[:100])
    settings = {name: getattr(args, name) for name in (*SETTINGS, "quick")} | {"data": data.digest}
    run = Run(args, data)
    if args.resume:
        run.load_state_dict(load_checkpoint(checkpoint, settings))
    args.output.mkdir(parents=True, exist_ok=True)

    epochs = range(run.epoch, args.epochs)
    with tqdm(epochs, initial=run.epoch, total=args.epochs, unit="epoch", disable=None) as bar:
        for _ in bar:
            elbo = run.train_epoch()
            if not math.isfinite(elbo):
                raise FloatingPointError(f"Epoch {run.epoch} diverged. Try a lower --lr.")
            bar.set_postfix_str(f"bound {elbo:.1f}", refresh=False)
            if run.epoch in (1, args.epochs) or run.epoch % args.evaluate_every == 0:
                run.evaluate()
            save_checkpoint(checkpoint, settings, run.state_dict())
    if run.history[-1]["epoch"] < run.epoch:  # Resumed with no epochs left to run.
        run.evaluate()
    return run


def positive(text: str) -> int:
    """An option that counts something."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive integer, not {text}")
    return int(text)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The options, checked."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--latent", choices=LATENTS, default="bernoulli", help="default: %(default)s")
    add(
        "--data",
        type=Path,
        help="a .npy file of shape (examples, features) or (examples, height, width), with values "
        "from 0 to 1 or in uint8; they are rounded to black and white",
    )
    add("--output", type=Path, help="default: runs/vae-LATENT-SEED, or runs/vae-LATENT-METHOD-SEED")
    add("--epochs", type=positive, help="in all, counting those before --resume; default: 30")
    add("--units", type=positive, help="default: 20 Gaussian, 50 Bernoulli or 16 of 8 categories")
    add("--hidden", type=positive, default=128, help="width of the networks; default: %(default)s")
    add("--method", choices=["elbo", *OBJECTIVES], default="elbo", help="default: %(default)s")
    add("--particles", type=positive, help="draws an example; default: 4, or 1 for trapezoid")
    add("--batch-size", type=positive, default=64, help="default: %(default)s")
    add("--lr", type=float, default=0.004, help="Adam's learning rate; default: %(default)s")
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--device", default="cpu", help="such as cuda:0; default: %(default)s")
    add("--draws", type=positive, default=100, help="for the likelihood; default: %(default)s")
    add("--evaluate-every", type=positive, default=5, help="in epochs; default: %(default)s")
    add("--quick", action="store_true", help="2 epochs on 640 examples, to see that it runs")
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument("--resume", action="store_true", help="continue from the checkpoint")
    existing.add_argument("--overwrite", action="store_true", help="replace the checkpoint")
    args = parser.parse_args(argv)

    if not 0 < args.lr < math.inf:
        parser.error(f"--lr must be positive, not {args.lr}")
    if not 0 <= args.seed < 2**32:
        parser.error(f"--seed must be from 0 to {2**32 - 1}, not {args.seed}")
    try:
        torch.zeros(1, device=args.device).item()
    except (AssertionError, ImportError, RuntimeError) as error:
        parser.error(f"--device {args.device} cannot be used: {str(error).splitlines()[0]}")
    if args.method == "trapezoid" and args.latent == "gaussian":
        parser.error("--method trapezoid is for --latent bernoulli or categorical")
    args.particles = args.particles or (1 if args.method == "trapezoid" else 4)
    args.epochs = args.epochs or (2 if args.quick else 30)
    args.units = args.units or LATENTS[args.latent][0]
    if args.output is None:
        kind = args.latent if args.method == "elbo" else f"{args.latent}-{args.method}"
        args.output = Path("runs", f"vae-{kind}-{'quick' if args.quick else args.seed}")
        args.overwrite |= args.quick
    return args


def main(argv: Sequence[str] | None = None) -> None:
    args = parse(argv)
    try:
        with pyro.validation_enabled(False):  # The data are checked once, as they are loaded.
            run = train(args)
            torch.manual_seed(args.seed)
            write_outputs(args.output, run.vae, run.data, run.history)
    except (CheckpointError, DataError, FloatingPointError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Stopped. Add --resume to continue from the last whole epoch.")
    last = run.history[-1]
    print(f"After {run.epoch} epochs and {run.seconds:.1f} s of training, in nats for an example:")
    print(f"  training ELBO        {last['train_elbo']:8.2f}")
    print(f"  held-out ELBO        {last['held_out_elbo']:8.2f}")
    print(f"  held-out likelihood  {last['held_out_likelihood']:8.2f}  ({args.draws} draws)")
    print(f"The history, figures and checkpoint are in {args.output}.")


if __name__ == "__main__":
    main()
