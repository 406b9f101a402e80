"""The one loop, with its stop rules, samples, checkpoints and progress. It knows no method."""
