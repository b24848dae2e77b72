"""A trained model: its card, its folder, its predictions and their errors."""
