"""The compiled code for a gauge field: its algebra, its sweep, and its measurements.

``algebra.py`` and ``exponential.py`` have the arithmetic of links. ``links.py`` finds them in
memory, and defines the terms that all these modules use. ``staples.py`` multiplies the links round
a plaquette, ``updates.py`` updates a link from its staples, and ``sweep.py`` does that for the
whole lattice, in the batches that ``batches.py`` forms. ``action.py``, ``loops.py`` and ``flow.py``
measure.
"""
