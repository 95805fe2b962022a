"""`python -m ocp` is the `ocp` command."""

from ocp.cli import main

main()
