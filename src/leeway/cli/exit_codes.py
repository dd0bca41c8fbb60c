"""How a command ends."""

FAULT = 1
BAD_INPUT = 2
GOALS_UNMET = 3
