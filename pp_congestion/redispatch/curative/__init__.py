"""Moves that follow an outage, within the time for which its temporary limits hold."""
