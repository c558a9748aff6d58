"""A quick query against the import of NumPy."""

from tests.bench.timing import commands, table

lines = ['python -c "import numpy"', "lhmc-exact -d 2 -L inf -m 0.1"]
times = commands({line: line for line in lines}, rounds=30)
rows = [(f"`{line}`", times[line][0], times[line][0] / times[lines[0]][0]) for line in lines]
table("Start-up", ["command", "seconds", "ratio"], rows)
