"""The one description of a microgrid that the model, the plant and the rules all read."""
