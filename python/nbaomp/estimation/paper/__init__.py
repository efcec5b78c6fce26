"""The method of the paper, NBA-OMP, and the rivals that the paper compares it with."""
