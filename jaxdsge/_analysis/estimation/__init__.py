"""Models against data: likelihoods, priors and the search for parameters."""
