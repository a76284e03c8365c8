"""`python -m rtattitude`."""

from rtattitude.cli.app import main

main()
