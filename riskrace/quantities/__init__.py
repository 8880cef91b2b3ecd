"""What follows from any `Predictor`: bands, event times, contrasts, effects and checks."""
