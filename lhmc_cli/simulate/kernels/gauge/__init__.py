"""The compiled parts of a gauge field: its algebra, its sweep, and its measurements."""
