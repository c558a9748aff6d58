"""Tables of results, as points to fit or to plot."""
