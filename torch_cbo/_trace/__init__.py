"""Records one call of the closure, and runs the operations between the weights and the loss on particles."""
