"""A consensus for each sample. It is not the paper's method, but a kind of node perturbation."""
