"""The step for a deep or mostly frozen network, where a pass is costly and the weights must not be copied."""
