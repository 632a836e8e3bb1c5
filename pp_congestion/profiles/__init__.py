"""Values that change from step to step: checked against the net, read from its controllers, and written into it."""
