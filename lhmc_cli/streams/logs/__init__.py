"""Read series of measurements from the free-form log of a simulation program.

A log is text that was written for a person, in a layout that is not known in advance::

    beta = 5.7
    Trajectory 1
    plaq = 0.5512, dH = 0.031 ACCEPT
    channel pion
    C = 1.204
    channel kaon
    C = 0.873
    Trajectory 2
    ...

The result is one or more tables. Here one would have the columns Trajectory, plaq and dH, and
another the columns channel, C and Trajectory. The user may state the layout with ``--match``, and
otherwise it is guessed. A guess is expressed in the same patterns that ``--match`` takes, so that
it can be shown to the user and corrected. docs/reference/reading.md describes all this from the
user's side.

Terms
-----
line index
    The place of a line in the log, counted from 0. Messages give line numbers, counted from 1.
mask
    A line in which every number is written as 0, such as ``plaq = 0, dH = 0 ACCEPT``. A long log
    has few distinct masks, so most of the work is done once for each mask and not for each line.
position
    The place of a number among the numbers of its line, counted from 0.
token
    A word, a number or a punctuation mark of a mask.
pattern, field
    A pattern such as ``plaq = {plaq}`` describes some lines. Each pair of braces is a field.
key, label
    A key is a column that tells series apart, as channel does above. A label is a line that sets
    the value of a key for the lines after it.
family
    The lines that print the same quantities. Their masks may differ in spacing, in signs, in a
    hash, or in a verdict such as ACCEPT and REJECT.
form, slot
    A family's form is its usual mask, with a wildcard in place of any hash. A record numbers its
    positions along that form, and the slot of such a position is the position in the actual line.
record
    A family that recurs, together with a judgement of each of its numbers.
measured, idle
    A number is measured if it fluctuates from line to line. It is idle if it stays constant, or
    only rises as a clock does.
count
    An idle number that rises from line to line, such as the number of a trajectory.
section
    A table within the log: rows of bare numbers, perhaps under a header, and perhaps each behind a
    tag such as ``ENERGY:``. ``sections.tables`` lists them. The class ``Table`` is what is read.
group
    A record or a section, that is, a set of lines that is read as a whole.
plan
    The column names and patterns with which one group is to be read.
step, counter
    A step is one pass of the program's main loop, as a trajectory is above. A counter is a column
    that numbers the steps.

The pipeline
------------
``streams/formats/delimited.py`` drives the first parts, since it must decide whether a text is a
log at all or one plain table. ``read`` drives the rest. With ``--match``, parts 3 to 5 are skipped.

1. ``masks`` finds the numbers in every line, and gives each line its mask.
2. ``digits`` joins numbers that masking has split, such as 1,157.29.
3. ``survey`` lists what the log holds. It has ``sections`` find the tables, ``families`` and
   ``records`` sort the other lines, ``naming`` name their numbers, and ``labels`` find the keys.
4. ``guess`` judges whether the text is really one plain table, and chooses the groups to read.
5. ``plans`` gives each group distinct column names, and writes its patterns.
6. ``patterns`` compiles the patterns, and ``matcher`` turns the lines that fit them into columns,
   with their keys. A section goes to the ordinary parser of tables, through ``section_rows``.
7. ``settings`` finds where the program prints its settings again, which begins a new stage.
8. ``steps`` gives each group a counter, and joins groups that are printed in turn into one table.

Along the way, ``reports`` tells the user what was skipped, and warns where a guess is unsure.
"""
