"""Backward induction, for taste shocks, schedules, a recursion, or risk that depends on choices.

The choices have a `choice_order`. `expectations` turns tomorrow's table into what today's
`objective` needs, a `sweep` maximises that at every state, and `iteration` repeats it until the
table stays.
"""
