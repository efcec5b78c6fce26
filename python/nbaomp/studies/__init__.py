"""Monte-Carlo sweeps and the plots of their results."""
