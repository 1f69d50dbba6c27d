"""The parts of the Optuna sampler."""
