"""What the results of the series models share."""
