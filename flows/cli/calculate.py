def calculate() -> None:
    """Calculate crystals with DFT."""
    raise NotImplementedError
