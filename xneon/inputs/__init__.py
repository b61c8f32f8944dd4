"""Private: chooses the inputs of a call by their attributes, and checks them."""
