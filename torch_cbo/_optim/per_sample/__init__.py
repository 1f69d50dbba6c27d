"""The optimizer's side of per_sample=True: how each tensor trains, in which steps, and the scorer."""
