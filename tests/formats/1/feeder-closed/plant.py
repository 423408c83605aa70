"""The feeder's AC power flow and its meters. Written by `dli grid import`."""

import opendssdirect  # Named here, so that `dli deploy` installs it for the plant.

from dli.grid.plant import feeder_plant as build
