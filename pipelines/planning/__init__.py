"""From a measured state to the next step's setpoints."""
