"""Private: the heat that the soil above a plate stores, and the flux at the surface."""
