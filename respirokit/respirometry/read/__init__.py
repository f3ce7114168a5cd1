"""Files to traces: units, spikes, vessels and blanks."""
