"""The simulated plant. It shares no equations with the Pyomo model, so that each checks the other."""
