"""The code that several modes share to build their trees."""
