def calibrate_force_field() -> None:
    """Calibrate a force field."""
    raise NotImplementedError
