"""Likelihoods, their optimisers, local and penalised fits, and the choice of smoothing."""
