"""The Matformer network: its shape, inputs and layer."""
