"""Diagnosis in a noisy-or network, with binary latents; checked against enumeration.

    disease_j ~ Bernoulli(prevalence_j),
    P(finding_i is absent) = (1 - leak) ∏_j (1 - strength_ij)^disease_j

Each of ten diseases causes a few of sixty findings, and the patients are simulated. `fit` gives
every disease of every patient a Bernoulli factor. Summing over the 1,024 diagnoses gives the exact
posterior. The script exits with status 1 unless the probabilities are close to it on average, and
the ELBO is close to the log evidence.

Independent factors cannot say "one of these two diseases", so where two explain the same findings
the fit leans to one. The largest error, which is printed too, shows by how much. `fit` measures
that error itself, and corrects the draws or warns if it is over a quarter of a standard deviation.
"""

import argparse
import sys

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import torch_cvvb as cvvb

DISEASES, FINDINGS, PREVALENCE, LEAK = 10, 60, 0.15, 0.05


def likelihood(diseases: Tensor, strength: Tensor) -> dist.Distribution:
    absent = (1 - LEAK) * (diseases @ torch.log1p(-strength)).exp()
    return dist.Bernoulli(1 - absent).to_event(1)


def model(strength: Tensor, findings: Tensor) -> None:
    with pyro.plate("patients", len(findings)):
        prior = dist.Bernoulli(PREVALENCE).expand([DISEASES]).to_event(1)
        diseases = pyro.sample("diseases", prior)
        pyro.sample("findings", likelihood(diseases, strength), obs=findings)


def simulate(patients: int) -> tuple[Tensor, Tensor]:
    pyro.set_rng_seed(0)
    linked = torch.rand(DISEASES, FINDINGS) < 0.15
    strength = linked * dist.Uniform(0.2, 0.8).sample(linked.shape)
    diseases = dist.Bernoulli(PREVALENCE).sample((patients, DISEASES))
    return strength, likelihood(diseases, strength).sample()


def enumerate_diagnoses(strength: Tensor, findings: Tensor) -> tuple[float, Tensor]:
    """The log evidence, and each patient's probability of each disease."""
    diagnoses = torch.cartesian_prod(*[torch.tensor([0.0, 1.0])] * DISEASES)
    log_prior = dist.Bernoulli(PREVALENCE).log_prob(diagnoses).sum(-1)
    log_joint = log_prior + likelihood(diagnoses, strength).log_prob(findings[:, None])
    return log_joint.logsumexp(-1).sum().item(), log_joint.softmax(-1) @ diagnoses


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="diagnose fewer patients")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    strength, findings = simulate(20 if args.quick else 200)

    posterior = cvvb.fit(model, strength, findings, seed=args.seed, progress=False)
    fitted = posterior.sample(4000)["diseases"].mean(0)
    log_evidence, exact = enumerate_diagnoses(strength, findings)

    print(posterior, "\n\nProbability of each disease")
    for patient in range(3):
        print(f"patient {patient}  fit  ", *(f"{p:.2f}" for p in fitted[patient]))
        print("           exact", *(f"{p:.2f}" for p in exact[patient]))
    errors = (fitted - exact).abs()
    kl = (log_evidence - posterior.elbo) / len(findings)
    print(f"\nMean error of a probability: {errors.mean():.4f} (limit 0.01)")
    print(f"Largest error: {errors.max():.2f}")
    print(f"KL divergence for each patient: {kl:.3f} (limit 0.1)")
    if not (errors.mean() < 0.01 and -0.02 < kl < 0.1):
        sys.exit("FAILED: the fit misses the exact posterior.")
    print("Passed.")


if __name__ == "__main__":
    main()
