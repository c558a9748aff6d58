"""Drawing: a picture as plain data, and its two renderers. Nothing here knows any physics."""
