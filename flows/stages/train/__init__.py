"""Training a model in a workspace, judging it, and putting it in service."""
