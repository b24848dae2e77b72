"""How far to believe a prediction: calibration, and the model's domain."""
