"""The Broadcast Label Assignment Center: its election, and the labels it hands out."""
