"""Decides whatever the other tiers leave."""
