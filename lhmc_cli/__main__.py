"""``python -m lhmc_cli NAME`` is ``lhmc NAME``."""

from lhmc_cli.commands.entry import main

main()
