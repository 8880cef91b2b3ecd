"""The report of a survival model's fit, a module for each section."""
