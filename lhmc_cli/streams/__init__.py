"""Reading, writing and showing tables. Nothing here knows any physics."""
