"""`rtattitude plan …`"""

import typer

from rtattitude.cli.plan.camera import camera
from rtattitude.cli.plan.flight import flight
from rtattitude.cli.plan.gimbal import gimbal, mount
from rtattitude.cli.plan.stars import stars

plan = typer.Typer(no_args_is_help=True, help="Will a camera work, and which stars will it see?")
for each in (stars, flight, camera, gimbal, mount):
    plan.command()(each)
