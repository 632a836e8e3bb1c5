"""The check of a net's data: what makes the answers of the studies doubtful, and how to mend it."""
