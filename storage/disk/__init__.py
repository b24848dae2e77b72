"""The workspace and what lies in it."""
