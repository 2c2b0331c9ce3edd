"""Control variates and stochastic linear regression for variational Bayes."""
