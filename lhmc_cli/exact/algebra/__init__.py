"""The linear algebra that several routes share."""
