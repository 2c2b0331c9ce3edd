"""The nested Laplace approximation q(θ) q(x | θ): many effects x, given a few scales θ.

Given θ, the effects' density is about Gaussian, with a sparse precision (Rue, Martino and Chopin,
2009; Salimans and Knowles, arXiv:1206.6679). The modules, in the order of their use:

1. ``trace`` records a log density, and ``dependence`` reads its scales and its sparsity off that.
2. ``hessian`` differentiates it twice, and ``elimination`` and ``cholesky`` factorise the result.
3. ``conditional`` finds the Gaussian for x at a given θ, and ``profile`` finds where θ lies.
4. ``transport`` interpolates those Gaussians, as a map from standard normal noise to (θ, x).
"""
