"""All that lhmc-acf decides about a table of measurements, from its columns to its results.

Take a table with the columns cfg, t and C, which holds a correlator for each of many
configurations. It goes through the files of this folder in the following order.

1. ``acf_options.py`` checks and parses the options, and calls each of the steps below.

2. ``preparation.py`` prepares the table. It turns arrays into columns and applies --where. On the
   way, ``unnamed.py`` names quantities that have no name, ``reprints.py`` numbers the stages of a
   run, and ``files.py`` joins files that hold one configuration each.

3. ``roles.py`` decides what each column is, and records that in the classes of ``decisions.py``.
   Here cfg is the *counter*, which counts the rows of a series; t is a *key*, which tells series
   apart; and C is *data*. ``counters.py`` recognises the counter. ``guessed_keys.py`` finds the
   keys that nothing has declared, with the tests in ``cycles.py`` and ``mixtures.py``.
   --explain writes these decisions, and stops.

4. ``preparation.py`` then reports the guesses, and checks that all the files have the same data.
   ``reprints.py`` says where stages are joined, and ``overlaps.py`` drops the rows that one file
   repeats from another.

5. ``quantities.py`` makes a *quantity* of each column of data at each value of the keys, here one
   for each t. A quantity has one or more Markov *chains*, which are pooled. ``timelines.py`` puts
   the rows of each chain in order of the counter, and finds its restarts and gaps. For --thin,
   ``thinning.py`` writes every Kth of those rows in place of the results.

6. ``estimates.py`` assembles the results. ``derived.py`` lists an *estimand* for each row: a
   quantity, or a function of several from --derive (``scopes.py``) or --correlate
   (``correlators.py``). ``values.py`` reads their numbers, after any --discard. ``summaries.py``
   has ``lhmc_cli.analysis`` estimate each mean, error and A, or ``resampling.py`` computes the
   errors if the rows are jackknife or bootstrap samples.

7. For --reweight, ``reweighting.py`` takes the place of ``estimates.py``. It estimates the same
   rows from several runs together, at any value of their coupling.

docs/reference/reading.md describes these decisions as the user sees them.
"""
