"""One model fitted to many data sets at once."""
