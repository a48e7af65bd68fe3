"""`python -m slewlab`."""

from slewlab.cli import main

main()
