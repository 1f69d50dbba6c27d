"""Real calls of the closure, each with a particle in the model, and the state that they put back."""
