"""What the planners are made of: a tree of beliefs, and a graph of them."""
