"""A program's log, read by the patterns of its lines.

Mask the numbers of a line, and what is left is its pattern (``patterns``). A pattern that recurs is
a record, and each of its numbers is a column. The words before a number name it (``records``), or
where there are none, a header above the rows does (``sections``). Records that come in step share
one table (``steps``).
"""
