"""Controllers and the plant together: replays, their figures, hindsight, and plans for the next hours."""
