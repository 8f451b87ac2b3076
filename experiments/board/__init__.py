"""The scoreboard's rows, the rule for when one got worse, and its tables in the manual."""
