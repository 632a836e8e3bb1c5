"""Choose which lines, transformers and switches to open or close, together with the redispatch."""
