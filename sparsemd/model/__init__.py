"""Parameter sets, H0 and S, and the energy terms."""
