"""Getting data in from other codes, and out to other tools."""
