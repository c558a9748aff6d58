"""A file for each format.

One that can be read has ``matches(source)`` and ``read(source)``, and is listed in
``streams/read.py``. One that can be written has ``write(stream, output)``, and is listed in
``streams/write.py``. Each imports its heavy library only when it is used. ``coda`` and
``pyerrors`` are reached through another reader.
"""
