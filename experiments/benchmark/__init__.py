"""Speed, scale, hard cases and trust, beside the peers. Run `python -m experiments.benchmark`."""
