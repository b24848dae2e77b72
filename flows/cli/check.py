def check() -> None:
    """Check crystals."""
    raise NotImplementedError
