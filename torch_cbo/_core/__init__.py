"""What all methods share: the step, the weightings, the noise, the paper's update, and the swarm."""
