"""Every race, in the order of the tables. Importing a module of races registers them."""

from . import races, races_adapters, races_backtest, races_options

__all__ = ["RACES", "races", "races_adapters", "races_backtest", "races_options"]

RACES = races.RACES
