"""What only hindsight allows. Like the live filter, it takes arrays and does no I/O."""
