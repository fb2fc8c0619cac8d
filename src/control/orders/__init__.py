"""What a plant is told, and why."""
