"""`BlackBox`: a swarm at one tensor of a network, with autograd on both sides of it."""
