"""A program's log, read by the patterns of its lines.

One ``matcher`` reads the lines that fit some patterns, and those that come in step share a table
(``steps``). Patterns are stated with --match, or else proposed: from the lines that recur once
their numbers are masked (``masks``, ``records``), and from the ``labels`` above them. Rows of bare
numbers under a header are a table within the log (``sections``).
"""
