"""The responses of points through the pilot beams, and the search over a grid of them."""
