"""What all text formats share: the layout of lines, and their parsing into columns."""
