"""The update matrices themselves: what lhmc-matrix writes."""
