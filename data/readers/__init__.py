"""A reader for each kind of data that the models take."""
