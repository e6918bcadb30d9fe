"""What the decision goes by: forecasts, trials, patches, the traits behind a price, and the change in an operator."""
