"""With per_sample=True: finds the layers in a call of the closure, and changes their outputs in replays."""
