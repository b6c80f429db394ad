"""Pictures of episodes, and the look of every figure."""
