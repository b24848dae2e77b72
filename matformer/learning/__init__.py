"""Training a network: examples, recipes, the loop and its checkpoints."""
