"""Campaigns: named searches that remember what they tried, and go further in each round."""
