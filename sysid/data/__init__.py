"""The values that users hold: logs, models, prior knowledge and options."""
