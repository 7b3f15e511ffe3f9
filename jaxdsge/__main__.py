"""`python -m jaxdsge`."""

from ._cli.main import run

run()
