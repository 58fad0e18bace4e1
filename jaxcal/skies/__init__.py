"""The sky as a sum of blocks, each of which holds one kind of source."""
