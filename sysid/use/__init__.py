"""What is done with a fit: simulation, forecasts, the observer, responses and draws."""
