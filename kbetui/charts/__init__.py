"""Charts: what they show, apart from how they are drawn in a terminal or a file."""
