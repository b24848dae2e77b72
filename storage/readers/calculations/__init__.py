"""The inputs and outputs of simulation codes. Each gives one crystal: its last geometry."""
