"""Global solutions of the equilibrium conditions: time iteration and projection."""
