"""What can be read off a record without a model: doses, cycles, phases and a rough rate."""
