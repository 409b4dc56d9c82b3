"""What the results of several models share."""
