"""From tables to pictures, and the two renderers."""
