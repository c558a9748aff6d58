"""Tables of measurements: from the roles of their columns to chains, and on to estimates."""
