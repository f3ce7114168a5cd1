"""Each candidate model, fitted as the instrument sees it."""
