"""A file for each name in the column ``method``. ``exact/plan.py`` chooses among them."""
