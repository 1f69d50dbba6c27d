"""Where the particles are and how they move. Nothing here knows of modules or closures."""
