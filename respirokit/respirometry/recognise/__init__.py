"""Which instrument and which test a record comes from, or what else it is."""
