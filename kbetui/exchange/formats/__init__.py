"""One module for each format that can be imported. Each is a `sources.Format`."""
