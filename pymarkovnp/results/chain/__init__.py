"""What a fitted finite chain says, written once on a rate surface."""
