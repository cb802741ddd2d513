"""Tracks which model versions run, and loads and compares them.

The *champion* is the version whose forecasts are published. A *challenger* runs in shadow beside
it: it is scored, but not published. The *promotion gate* compares their losses, and then promotes
or rejects the challenger. A new champion is on *probation*, during which the previous one runs as
a challenger would. Every change of role is an event on the models topic, from which `registry`
derives the current roles.
"""
