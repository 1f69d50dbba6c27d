"""The rule that sets the size of the exploration from the losses alone."""
