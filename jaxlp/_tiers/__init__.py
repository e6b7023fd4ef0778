"""The kernel, and the tiers that it joins. No tier imports another."""
