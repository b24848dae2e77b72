"""VASP's inputs on the way out, and its results on the way back."""
