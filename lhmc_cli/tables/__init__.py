"""What a table means: its stage, and its runs, chains, curves or matrices."""
