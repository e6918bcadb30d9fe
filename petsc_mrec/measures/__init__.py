"""The measurements behind the choice of a solver: forecasts of iterations, trials, and the change in an operator."""
