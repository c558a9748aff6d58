"""The public functions that hand fields to Python and take them back.

They check their arguments, and then call the same code as the commands. ``lhmc_cli`` itself gives
them their public names, and docs/tutorials/python.md shows them in use.

- ``chain.py`` has ``Chain``, and ``series.py`` has ``simulate``.
- ``fields.py`` has the functions of a field: ``measure``, ``action``, ``force`` and ``flow``.
- ``field_files.py`` has ``read_field`` and ``write_field``.
- ``arguments.py`` checks the fields, the starts and the observables that all these take.
"""
