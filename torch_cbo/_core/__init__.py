"""What all methods share: the swarm's storage, the noise, the Gibbs weights and the paper's update."""
